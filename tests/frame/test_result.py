"""What all runs share: the result, its record and checkpoint, and the background."""

import json
from dataclasses import replace

import numpy as np
import pytest

import cldfem
from cldfem.io import Measurement, spool
from cldfem.report.style import new_figure
from cldfem.runs import result as result_module
from cldfem.runs.background import background_counts
from cldfem.runs.run import Run


def finish(run, **record):
    files = {"psd.vtr": lambda path: path.write_text("grid")}
    return run.result(record, text="two frames", draw=lambda: new_figure(1, 1), files=files)


def measurement(edges, counts):
    blank = ("",) * len(counts)
    times = np.arange(len(counts), dtype=float)
    return Measurement(np.array(edges, float), np.array(counts, float), times, blank, blank)


def test_a_result_gives_what_its_folder_gives(comm, shared_tmp):
    run = Run("trial", {"chords": (1.0, np.inf)}, comm=comm)
    run.append("summary", {"frame": [0], "sample": "=a", "size": 1 / 3})
    run.append("summary", {"frame": [1], "sample": "b", "size": np.nan})
    result = finish(run, delta=np.array([1.0, np.nan]))
    result.write(shared_tmp)
    stored = cldfem.read_results(shared_tmp)
    np.testing.assert_equal(dict(result.tables), stored.tables)
    assert result["summary"]["sample"].tolist() == ["=a", "b"] and str(result) == "two frames"
    assert stored.run["files"] == ["report.png", "summary.csv"]
    assert json.loads(json.dumps(result.run, allow_nan=False)).items() <= stored.run.items()
    assert (result.run["settings"], result.run["delta"]) == ({"chords": [1, "inf"]}, [1, None])
    assert result.run["ranks"] == comm.size and {"dolfinx", "mpi"} <= set(result.run["versions"])


def test_a_long_table_is_put_in_order_and_read_in_parts(comm, monkeypatch):
    monkeypatch.setattr(spool, "_IN_MEMORY", 100)
    monkeypatch.setattr(result_module, "_PART_BYTES", 100)
    run = Run("trial", {}, comm=comm, root_only=True)
    for frame in np.random.default_rng(0).permutation(50):
        run.append_rows("psd", b"frame\n", b"%d\n" % frame * 3, at=frame)
    result = finish(run)
    run.append_rows("psd", b"frame\n", b"50\n")
    if comm.rank == 0:
        parts = [part["frame"] for part in result.parts("psd")]
        assert len(parts) > 3 and all(len(part) % 3 == 0 for part in parts)
        np.testing.assert_array_equal(np.concatenate(parts), np.repeat(np.arange(50), 3))
    else:
        with pytest.raises(KeyError, match="this rank has none"):
            result["psd"]


def test_a_checkpoint_belongs_to_its_data_and_kernel(comm, shared_tmp):
    def checkpoint(count, eta):
        run = Run("trial", {}, comm=comm, checkpoint=shared_tmp / "out")
        kernel = cldfem.Spheroid(eta, sampling="width")
        return run.checkpoint(data=measurement([1, 2], [[count]]), kernels=[kernel])

    first = checkpoint(5, 2)
    if comm.rank == 0:
        first.save("step", {"x": [1]})
    found = [checkpoint(*key).names() for key in ((5, 2), (6, 2), (5, 2.001))]
    assert found == [["step"], [], []]
    comm.Barrier()


def test_a_background_is_averaged_and_shared_out_by_length():
    data = measurement([0, 2, 4, 8], [[900, 900, 900]])
    clear = measurement([1, 3, 4], [[0, 8], [0, 12]])
    with pytest.warns(cldfem.CldfemWarning, match="taken as 0 outside"):
        np.testing.assert_allclose(background_counts(clear, data), [0, 10, 0])
    np.testing.assert_allclose(background_counts(measurement([0, 8], [[8]]), data), [2, 2, 4])
    np.testing.assert_allclose(background_counts([[1, 2, 3], [3, 2, 1]], data), [2, 2, 2])
    with pytest.warns(cldfem.CldfemWarning, match="same measuring time"):
        background_counts([900, 900, 0], data)
    for wrong, message in (
        ([1, 2], "each of 3 channels"),
        (replace(clear, percent=True), "percentages"),
        (measurement([1000, 2000], [[1]]), "units"),
    ):
        with pytest.raises(cldfem.InputError, match=message):
            background_counts(wrong, data)
