"""Back and Forth Nudging on the population balance itself, in a tank or over a vessel."""
