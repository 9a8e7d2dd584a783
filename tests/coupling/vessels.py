"""A crystalliser in which everything happens."""

import numpy as np

import cldfem
from cldfem.balance.crystalliser import Crystalliser
from cldfem.balance.crystals import Crystals
from tests.coupling.meshes import bell

SPHERE, NEEDLE = (cldfem.Spheroid(eta, sampling="width") for eta in (1.0, 4.0))
CYCLE = [[0, 40], [300, 25], [450, 44], [900, 20]]


def solubility(T):
    return 0.05 * np.exp(0.03 * T)


def polymorphs(V, tank=False, **more):
    """Two forms that grow, dissolve, nucleate, agglomerate and break in a temperature cycle."""
    shared = {"density": 1.3e-15, "dissolution": lambda x: -0.3 * x.s, "seed_mass": 0.005}
    prisms = Crystals(
        "prisms",
        SPHERE,
        solubility=lambda x: solubility(x.T),
        growth=lambda x, r: 0.2 * x.s**1.5 * (1 + r / 100),
        nucleation=lambda x: 3e6 * x.solid * x.s**2,
        agglomeration=lambda x, r1, r2: 1e-16 * x.S * (r1 + r2) ** 3,
        seeds=lambda r: bell(r, 30, 7),
        feed=(lambda r: 1e6 * bell(r, 25, 7)) if tank else None,
        **shared,
    )
    needles = Crystals(
        "needles",
        NEEDLE,
        solubility=lambda x: 0.9 * solubility(x.T),
        growth=lambda x: 0.05 * x.s / (1 + 1e-12 * x.m2),
        nucleation=lambda x: 1e3 * np.exp(-0.1 / np.log(x.S) ** 2) + 1e5 * x["prisms"].solid * x.s,
        breakage=lambda r: 1e-8 * r**3,
        dispersion=0.005,
        withdrawal=(lambda r: 0.002 * (r < 15)) if tank else None,
        seeds=lambda r: bell(r, 20, 6),
        **shared,
    )
    flow = {"residence_time": 600.0, "feed_concentration": 0.18} if tank else {}
    return Crystalliser(
        V, [prisms, needles], temperature=CYCLE, concentration=solubility(40), **flow | more
    )
