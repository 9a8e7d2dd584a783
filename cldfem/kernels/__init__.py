"""How a particle of one shape answers the probe, and the numbers that describe a probe."""

from cldfem.kernels.optics import Optics
from cldfem.kernels.protocol import Kernel
from cldfem.kernels.solids import Box, Cylinder, Polyhedron
from cldfem.kernels.spheroid import Spheroid

__all__ = ["Box", "Cylinder", "Kernel", "Optics", "Polyhedron", "Spheroid"]
