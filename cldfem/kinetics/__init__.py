"""The parameters of a model, from what was measured in its runs."""
