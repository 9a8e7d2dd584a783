"""The mesh and the fit's settings, as the one-shape commands take them from flags and channels."""

import argparse
import math
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

from cldfem._types import Floats
from cldfem.cli.job import Job
from cldfem.errors import InputError
from cldfem.estimation.window import select_channels
from cldfem.parallel import on_root
from cldfem.psd import spaces

# isort: split
from dolfinx import fem

BLIND_BELOW_UM = 10.0  # probes that lose short chords lose them below this
_MAX_ENTRIES = 300_000_000


def check_size(cells: int, channels: int) -> None:
    """Refuse an operator that would not fit in memory."""
    if cells * channels > _MAX_ENTRIES:
        raise InputError(
            f"{cells:,} cells times {channels:,} channels is over the limit of {_MAX_ENTRIES:,}"
        )


@dataclass(frozen=True)
class Setting:
    """The radius mesh in um, and the keywords of ``TikhonovProblem`` that all commands set."""

    radius: tuple[float, float]
    cells: int
    spacing: str
    problem: dict[str, Any]

    def space(self, comm: MPI.Comm) -> fem.FunctionSpace:
        """Create the function space. Collective."""
        return spaces.radius_space(comm, *self.radius, cells=self.cells, spacing=self.spacing)

    def record(self) -> dict[str, Any]:
        """Return the mesh as it goes into run.json."""
        return {"radius_um": self.radius, "cells": self.cells, "spacing": self.spacing}


def choose(args: argparse.Namespace, edges: Floats, job: Job) -> Setting:
    """Fill in the defaults. Collective.

    The equatorial diameter 2r is the commonest long chord at any eta, so the radii run over half
    the range of the channels.
    """
    chords = tuple(args.chords) if args.chords else None
    select_channels(edges, chords)
    low, high = args.radius or (edges[edges > 0][0] / 2, edges[-1] / 2)
    cells = args.cells or max(100, round(100 * math.log10(high / low) / 3))
    check_size(cells, len(edges) - 1)
    if job.comm.size > 1:
        # Older DOLFINx compiles each element; groups that did so at once would wait on a lock.
        on_root(job.comm, lambda: bool(spaces.radius_space(MPI.COMM_SELF, 1, 2, cells=1)))
    problem = {
        "noise": args.noise,
        "chords": chords or "auto",
        "blind_below": BLIND_BELOW_UM,
        "petsc_options": job.petsc_options,
    }
    return Setting((float(low), float(high)), cells, args.spacing, problem)
