"""A PSD at every place of a vessel: transport in space, split from the step in size."""
