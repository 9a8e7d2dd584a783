"""A PSD as a finite element function: radius spaces, moments and sizes."""
