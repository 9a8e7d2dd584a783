"""What the probe counts of a PSD: the chord operator and its quadrature."""
