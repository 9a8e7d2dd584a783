"""What was released keeps working: it may be added to, and never taken from."""

import json
import pickle
from pathlib import Path

import numpy as np
import pytest

from tests.released import surface

pytestmark = pytest.mark.serial
PINNED = json.loads(surface.PINNED.read_text())
POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")


@pytest.fixture(scope="module")
def today(tmp_path_factory):
    return surface.describe(tmp_path_factory.mktemp("released"))


def assert_takes_the_same_calls(released, now, what):
    by_place = [[row[0] for row in rows if row[1] in POSITIONAL] for rows in (released, now)]
    assert by_place[1][: len(by_place[0])] == by_place[0], what
    now = {name: (kind, default) for name, kind, default in now}
    for name, kind, default in released:
        kind_now, default_now = now.pop(name)
        assert kind_now in (kind, "POSITIONAL_OR_KEYWORD"), (what, name)
        assert default in (None, default_now), (what, name)
    assert all(default or kind.startswith("VAR") for kind, default in now.values()), what


@pytest.mark.parametrize("name", PINNED["names"])
def test_names_and_their_arguments(today, name):
    assert_takes_the_same_calls(PINNED["names"][name], today["names"][name], name)


@pytest.mark.parametrize("name", PINNED["objects"])
def test_attributes_and_methods(today, name):
    for member, arguments in PINNED["objects"][name].items():
        now = today["objects"][name][member]
        if arguments is not None:
            assert_takes_the_same_calls(arguments, now, member)


@pytest.mark.parametrize("command", PINNED["flags"])
def test_flags(today, command):
    now = dict(today["flags"][command])
    for flag, released in PINNED["flags"][command].items():
        same = now.pop(flag)
        assert (same["nargs"], same["default"]) == (released["nargs"], released["default"]), flag
        assert set(same["choices"]) >= set(released["choices"]), flag
        assert same["required"] <= released["required"], flag
    assert not [flag for flag, new in now.items() if new["required"]]


@pytest.mark.parametrize("run", PINNED["outputs"])
def test_files_columns_and_sizes(today, run):
    released, now = PINNED["outputs"][run], today["outputs"][run]
    assert set(now["files"]) >= set(released["files"])
    assert set(now["record"]) >= set(released["record"])
    for stem, columns in released["columns"].items():
        assert now["columns"][stem][: len(columns)] == columns
    np.testing.assert_allclose(now["dv50_um"], released["dv50_um"], rtol=5e-3)


def test_pickled_estimates_load():
    scan = pickle.loads(Path(__file__).with_name("scan.pickle").read_bytes())
    estimate = scan.estimates[0]
    assert scan.etas.tolist() == [2] and not scan.ruled_out[0]
    assert estimate.intervals["dv50"][0] < estimate.sizes["dv50"] < estimate.intervals["dv50"][1]
    assert estimate.status == (";".join(estimate.warnings) or "ok")
    assert all(hasattr(estimate, name) for name in PINNED["objects"]["estimate()"])
