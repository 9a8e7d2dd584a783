"""Reading whole stacked frames at once gives just what reading them row by row gives."""

import numpy as np
import pytest

from cldfem.io import text
from cldfem.io.sheet import regular, stacked
from tests.io import files

pytestmark = pytest.mark.serial
EDGES, FRAMES = np.geomspace(1, 1000, 21), 150
DAMAGE = [
    lambda row: [],
    lambda row: [row, row],
    lambda row: [row, [""], ["# a remark"]],
    lambda row: [row, ["time_s", "lower_um", "upper_um", "counts"]],
    lambda row: [["", *row[1:]]],
    lambda row: [[*row, 7]],
    lambda row: [[row[0], 0.5, *row[2:]]],
    *(lambda row, c=cell: [[*row[:3], c]] for cell in ("", "nan", "inf", "-3", "-1e-12", "1 200")),
]


@pytest.fixture
def matched(monkeypatch):
    """Small blocks of text, and the stretches that were found in them."""
    found, find = [], regular.Template.find
    monkeypatch.setattr(text, "_BLOCK_BYTES", 4000)
    monkeypatch.setattr(regular.Template, "find", lambda *a: found.append(find(*a)) or found[-1])
    return found


@pytest.mark.parametrize("style", [{}, {"separator": ";", "decimal": ",", "line_end": "\r\n"}])
def test_whole_frames_beside_other_columns(tmp_path, matched, style):
    counts, times = files.counts_on(EDGES, FRAMES), 2.5 * np.arange(FRAMES)
    header, *rows = files.native(EDGES, counts, times)
    rows = [[*header, "fitted", "sample"], *([*r, k, f"s{r[0]:.0f}"] for k, r in enumerate(rows))]
    data = files.read(tmp_path, files.as_text(rows, **style))
    files.check(data, EDGES, counts, times)
    assert data.names[-1] == "s372" and sum(len(each.keys) for each in matched if each) > 50


@pytest.mark.parametrize("seed", range(len(DAMAGE)))
def test_damage_is_reported_alike(tmp_path, matched, monkeypatch, seed):
    rows = files.native(EDGES, files.counts_on(EDGES, FRAMES), np.arange(FRAMES))
    frames = np.random.default_rng(seed).choice(range(90, FRAMES), 3, replace=False)
    for k in sorted(20 * frames + [1, 9, 20], reverse=True):
        rows[k : k + 1] = DAMAGE[seed](rows[k])
    content = files.as_text(rows)[: -2 if seed % 2 else None]
    quick = files.read(tmp_path, content)
    assert any(matched)
    monkeypatch.setattr(stacked, "_WORTH_A_TEMPLATE", np.inf)
    np.testing.assert_equal(vars(quick), vars(files.read(tmp_path, content)))
