"""Particle size distributions from chord length distributions, on DOLFINx and PETSc.

The names in ``__all__`` are the public interface. Each is imported on first use, so that reading
a file or asking the command for help does not load DOLFINx.
"""

import importlib
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

_EXPORTS = {
    "errors": ["CldfemError", "CldfemWarning", "InputError", "SolverError"],
    "parallel": ["RankGroups"],
    "kernels": ["Box", "Cylinder", "Kernel", "Optics", "Polyhedron", "Spheroid"],
    "psd.spaces": ["radius_space", "tabulate"],
    "probe.operator": ["ChordOperator"],
    "psd.statistics": ["moment", "particle_count", "sizes"],
    "inversion.tikhonov": ["TikhonovProblem"],
    "inversion.misfit": ["ChordMisfit"],
    "inversion.scan": ["scan_eta"],
    "balance.population": ["PopulationBalance"],
    "observer.shapes": ["Shape"],
    "observer.nudging": ["BackAndForthNudging"],
    "observer.online": ["ForwardObserver"],
    "runs.paraview": ["HistoryWriter"],
    "io": ["Measurement", "read_cld", "read_results", "write_cld"],
    "samples": ["sample_path"],
    "io.habit": ["read_habit"],
    "io.probe": ["read_probe"],
    "runs.invert": ["invert"],
    "runs.forward": ["forward"],
    "runs.follow": ["Follow"],
    "runs.result": ["Result"],
    "io.psd": ["read_psd"],
    "runs.scan": ["scan"],
    "runs.calibrate": ["calibrate"],
    "runs.observe": ["observe"],
    "balance.crystalliser": ["Crystalliser"],
    "balance.crystals": ["Crystals"],
    "balance.terms": ["Term"],
    "balance.grid": ["SizeGrid"],
    "runs.simulate": ["simulate"],
    "balance.field.population": ["PopulationField"],
    "observer.pde.nudging": ["BalanceNudging"],
    "runs.field": ["load_field", "save_field"],
    "runs.fit": ["fit"],
}
_HOME = {name: module for module, names in _EXPORTS.items() for name in names}
__all__ = sorted(_HOME)

if TYPE_CHECKING:
    from cldfem.balance.crystalliser import Crystalliser as Crystalliser
    from cldfem.balance.crystals import Crystals as Crystals
    from cldfem.balance.field.population import PopulationField as PopulationField
    from cldfem.balance.grid import SizeGrid as SizeGrid
    from cldfem.balance.population import PopulationBalance as PopulationBalance
    from cldfem.balance.terms import Term as Term
    from cldfem.errors import CldfemError as CldfemError
    from cldfem.errors import CldfemWarning as CldfemWarning
    from cldfem.errors import InputError as InputError
    from cldfem.errors import SolverError as SolverError
    from cldfem.inversion.misfit import ChordMisfit as ChordMisfit
    from cldfem.inversion.scan import scan_eta as scan_eta
    from cldfem.inversion.tikhonov import TikhonovProblem as TikhonovProblem
    from cldfem.io import Measurement as Measurement
    from cldfem.io import read_cld as read_cld
    from cldfem.io import read_results as read_results
    from cldfem.io import write_cld as write_cld
    from cldfem.io.habit import read_habit as read_habit
    from cldfem.io.probe import read_probe as read_probe
    from cldfem.io.psd import read_psd as read_psd
    from cldfem.kernels import Box as Box
    from cldfem.kernels import Cylinder as Cylinder
    from cldfem.kernels import Kernel as Kernel
    from cldfem.kernels import Optics as Optics
    from cldfem.kernels import Polyhedron as Polyhedron
    from cldfem.kernels import Spheroid as Spheroid
    from cldfem.observer.nudging import BackAndForthNudging as BackAndForthNudging
    from cldfem.observer.online import ForwardObserver as ForwardObserver
    from cldfem.observer.pde.nudging import BalanceNudging as BalanceNudging
    from cldfem.observer.shapes import Shape as Shape
    from cldfem.parallel import RankGroups as RankGroups
    from cldfem.probe.operator import ChordOperator as ChordOperator
    from cldfem.psd.spaces import radius_space as radius_space
    from cldfem.psd.spaces import tabulate as tabulate
    from cldfem.psd.statistics import moment as moment
    from cldfem.psd.statistics import particle_count as particle_count
    from cldfem.psd.statistics import sizes as sizes
    from cldfem.runs.calibrate import calibrate as calibrate
    from cldfem.runs.field import load_field as load_field
    from cldfem.runs.field import save_field as save_field
    from cldfem.runs.fit import fit as fit
    from cldfem.runs.follow import Follow as Follow
    from cldfem.runs.forward import forward as forward
    from cldfem.runs.invert import invert as invert
    from cldfem.runs.observe import observe as observe
    from cldfem.runs.paraview import HistoryWriter as HistoryWriter
    from cldfem.runs.result import Result as Result
    from cldfem.runs.scan import scan as scan
    from cldfem.runs.simulate import simulate as simulate
    from cldfem.samples import sample_path as sample_path
else:

    def __getattr__(name: str) -> Any:
        if name not in _HOME:
            raise AttributeError(f"module 'cldfem' has no attribute {name!r}")
        return getattr(importlib.import_module(f"cldfem.{_HOME[name]}"), name)

    def __dir__() -> list[str]:
        return [*__all__, "__version__"]
