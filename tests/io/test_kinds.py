"""Files that once gave a wrong size, a wrong time or a false refusal, and others of their kinds."""

import datetime
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pytest
from openpyxl.utils.datetime import MAC_EPOCH, WINDOWS_EPOCH

from cldfem import InputError
from cldfem.io import read_cld
from tests.io.files import (
    LINEAR,
    LOG,
    RAW,
    TIMES,
    as_text,
    check,
    counts_on,
    instrument,
    native,
    read,
    transposed,
    two_column,
    wide,
)
from tests.io.habits import Habits
from tests.io.test_clock import times_of
from tests.io.test_saving import workbook

pytestmark = pytest.mark.serial
INPUTS = Path(__file__).with_name("inputs")
COUNTS = counts_on(LOG)
TURN = pytest.mark.parametrize("turn", [list, transposed])


@pytest.mark.parametrize(
    ("name", "frames", "step", "first"),
    [
        ("comma_space_two.csv", 1, 0, 3),
        ("comma_space_wide.csv", 6, 10, 3),
        ("duration_min.csv", 6, 150, 5),
        ("french_hours.csv", 6, 1800, 5),
        ("epoch_ms.csv", 3, 2, 2),
        ("epoch_ns.csv", 3, 2, 2),
        ("two_sum_row.csv", 1, 0, 5),
        ("wide_autumn_day_counts.csv", 6, 10, 5),
        ("wide_mm_above.csv", 6, 10, 5),
        ("wide_mm_paren.csv", 6, 10, 5),
        ("wide_notes.csv", 6, 10, 5),
    ],
)
def test_inputs_that_are_read(name, frames, step, first):
    data = read_cld(INPUTS / name)
    np.testing.assert_allclose(data.edges, np.geomspace(1, 1000, 31 if "epoch" in name else 101))
    np.testing.assert_allclose(data.times, step * np.arange(frames), atol=1e-3)
    assert data.usable.all() and data.counts[0, 0] == first


@pytest.mark.parametrize(
    "name", ["autumn_newest_first", "deleted_first_column", "number_beside", "weight_in_title"]
)
def test_inputs_that_are_the_clean_export(name):
    clean = read_cld(INPUTS / "ic_clean.csv")
    check(read_cld(INPUTS / f"ic_{name}.csv"), clean.edges, clean.counts, 10 * np.arange(6))


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("ic_deleted_channel.csv", "line 3, column 40: .* 11.22 to 12.882 um leaves a gap"),
        ("two_deleted_row.csv", "line 40: .* 13.804 to 15.849 um leaves a gap"),
        ("iso_density.csv", r"'q0 \[1/mm\]' is .* a density"),
        ("iso_volume_share.csv", r"'p3 \[%\]'.*--weighting"),
        ("process_log.csv", r"\.csv: this is a trend table"),
        ("sheet_named_cw.xlsx", "'Blaze CW Distribution'.*--weighting"),
        ("wide_mmss.csv", "'00:30' may be .*--time-unit"),
    ],
)
def test_inputs_that_are_refused(name, message):
    with pytest.raises(InputError, match=message):
        read_cld(INPUTS / name)


def test_inputs_that_a_flag_or_a_sheets_name_settles():
    assert read_cld(INPUTS / "wide_mmss.csv", time_unit="s").times[1] == 30
    assert read_cld(INPUTS / "wide_mmss.csv", time_unit="min").times[1] == 1800
    square = read_cld(INPUTS / "sheet_named_square_weight.xlsx")
    cube = read_cld(INPUTS / "sheet_named_cw.xlsx", weighting="cube")
    a, b = (data.counts.sum(axis=0) / data.counts.sum() for data in (square, cube))
    assert square.weighting == "square" and np.abs(np.cumsum(a - b)).max() < 0.02


def test_any_mix_of_habits_reads_back_the_same(tmp_path):
    for seed in range(120):
        habits = Habits(seed)
        rows, edges, counts, times = habits.cld()
        data = read_cld(habits.save(tmp_path, rows))
        check(data, edges, counts, times, rtol=5e-5)
        assert (data.weighting, data.percent) == ("none", False)


def test_any_mix_of_habits_is_refused_for_its_true_cause(tmp_path):
    for seed in range(60):
        habits, gap = Habits(seed), slice(40, 41)
        rows = habits.pick(instrument(COUNTS), wide(LOG, COUNTS))
        cause = habits.pick("missing", "weighting", "cumulative")
        if cause == "missing":
            rows = [row[: gap.start] + row[gap.stop :] for row in rows]
        elif cause == "weighting":
            rows = [["Volume weighted"], *rows[len(rows[0]) == 1 :]]
        else:
            rows = wide(LOG, 100 * np.cumsum(COUNTS, axis=1) / COUNTS.sum(axis=1)[:, None])
        with pytest.raises(InputError, match=cause):
            read_cld(habits.save(tmp_path, habits.pick(list, transposed)(rows)))


@pytest.mark.parametrize(
    "label",
    [
        "Q0",
        "q3 [1/mm]",
        "q0(x)",
        "Q3 [%]",
        "dQ3",
        "ΔQ2 / %",
        "p1",
        "q3* [-]",
        "q3lg",
        "q₃",
        "n [1/µm]",
    ],
)
def test_iso_quantities_are_named(tmp_path, label):
    rows = two_column(LOG, COUNTS[0], ("x [µm]", label))
    for table in (rows, transposed(rows)):
        with pytest.raises(InputError) as refusal:
            read(tmp_path, table)
        assert repr(label) in str(refusal.value)


def test_the_share_by_number_is_taken_from_among_iso_quantities(tmp_path):
    rows = [[x, 1.5, n * x**3, n] for x, n in two_column(LOG, COUNTS[0])[1:]]
    check(read(tmp_path, [["x [µm]", "q0 [1/mm]", "p3 [%]", "p0 [%]"], *rows]), LOG, COUNTS[0])


@TURN
def test_samples_may_be_called_like_quantities(tmp_path, turn):
    header, *rows = wide(LOG, COUNTS, corner="sample")
    for names in (
        ["P0", "P1", "P2", "P3"],
        [f"area {k}" for k in range(4)],
        ["p1", "p2", "p3", "p4"],
    ):
        table = [header, *([name, *row[1:]] for name, row in zip(names, rows, strict=True))]
        assert read(tmp_path, turn(table)).names == tuple(names)


@pytest.mark.parametrize("title", ["SW", "LW Distribution", "CLD volume", "Cube", "q3 [1/mm]"])
def test_a_sheets_name_or_a_title_that_hints_at_a_weighting(tmp_path, title):
    rows = wide(LOG, COUNTS)
    with pytest.raises(InputError, match=r"--weighting|density"):
        read(tmp_path, [[title], *rows])
    with pytest.raises(InputError, match=r"--weighting|density"):
        read_cld(workbook(tmp_path, **{title.split(" [")[0]: rows}))


def test_a_weighting_in_the_files_name_alone_needs_the_flag(tmp_path):
    path = tmp_path / "run7_square_weighted.csv"
    path.write_text(as_text(wide(LOG, COUNTS)))
    with pytest.raises(InputError, match=r"file's name.*--weighting"):
        read_cld(path)
    check(read_cld(path, weighting="none"), LOG, COUNTS)


@TURN
def test_units_wherever_they_are_written(tmp_path, turn):
    header, *rows = wide(LOG, COUNTS)
    for unit, scale in (("mm", 1e-3), ("nm", 1e3), ("m", 1e-6)):
        sizes = [scale * x for x in header[1:]]
        table = turn([["time_s", *sizes], *rows])
        for title in (
            [f"Run 7: chords [{unit}] by time"],
            ["Unit:", unit],
            ["", "", f"size / {unit}"],
        ):
            check(read(tmp_path, [title, *table]), LOG, COUNTS)
        check(read(tmp_path, turn([["time_s", *sizes], ["", *[unit] * 100], *rows])), LOG, COUNTS)
        check(
            read(tmp_path, turn([["time_s", *(f"{x:.8g}{unit}" for x in sizes)], *rows])),
            LOG,
            COUNTS,
        )
        with pytest.raises(InputError, match="--length-unit"):
            read(tmp_path, table)
        check(read(tmp_path, table, length_unit=unit), LOG, COUNTS)


@pytest.mark.parametrize("edges", [LOG, LINEAR, RAW], ids=["log", "linear", "raw"])
@pytest.mark.parametrize("lost", [[2], [20], [20, 21], [10, 30], [-2]])
@pytest.mark.parametrize("label", ["lower_um", "upper_um"])
def test_deleted_rows_among_one_end_of_each_channel(tmp_path, edges, lost, label):
    ends = edges[:-1] if label == "lower_um" else edges[1:]
    rows = [[f"{x:.5g}", 5 + k % 7] for k, x in enumerate(np.delete(ends, lost))]
    with pytest.raises(InputError, match="leaves a gap"):
        read(tmp_path, [[label, "counts"], *rows])


@pytest.mark.parametrize("dropped", [(), (1,), (3,), (1, 3)])
@pytest.mark.parametrize("column", [5, 6, 60, 102])
def test_a_deleted_column_of_the_instruments_export(tmp_path, dropped, column):
    rows = [
        r[:column] + r[column + 1 :] for k, r in enumerate(instrument(COUNTS)) if k not in dropped
    ]
    with pytest.raises(InputError, match="Is a channel missing"):
        read(tmp_path, rows)


@pytest.mark.parametrize("first", [1, 2, 3, 4])
def test_the_instruments_first_columns_deleted(tmp_path, first):
    data = read(tmp_path, [row[first:] for row in instrument(COUNTS)])
    check(data, LOG, COUNTS, TIMES if first < 3 else np.arange(4), rtol=5e-5)


@TURN
@pytest.mark.parametrize("label", ["Summe", "Mittelwert", "Std. dev.", "Max", "Σ", ""])
def test_rows_and_columns_that_sum_up_the_rest(tmp_path, turn, label):
    rows = [*wide(LOG, COUNTS), [label, *COUNTS.sum(axis=0).tolist()]]
    check(read(tmp_path, turn(rows)), LOG, COUNTS)
    header, *rows = wide(LOG, COUNTS)
    check(read(tmp_path, turn([[*header, label], *([*r, sum(r[1:])] for r in rows)])), LOG, COUNTS)


@pytest.mark.parametrize(
    "note",
    [
        ["Stirrer", 400],
        ["10:15 probe cleaned"],
        ["", "", "see page", 2],
        ["", 17.5],
        ["T", 25, "rpm", 300],
    ],
)
def test_notes_are_no_frames(tmp_path, note):
    for rows in (
        wide(LOG, COUNTS),
        instrument(COUNTS),
        transposed(wide(LOG, COUNTS)),
        native(LOG, COUNTS),
    ):
        check(read(tmp_path, [*rows, [], note]), LOG, COUNTS, rtol=5e-5)
    for rows in (wide(LOG, COUNTS), instrument(COUNTS)):
        check(read(tmp_path, [*rows[:-2], note, *rows[-2:]]), LOG, COUNTS, rtol=5e-5)


@pytest.mark.parametrize(
    ("cells", "label", "expected"),
    [
        (["0", "0.5"], "Tiempo (horas)", [0, 1800]),
        (["0", "2"], "Temps [jours]", [0, 172800]),
        (["0", "2"], "时间(分钟)", [0, 120]),
        (["0", "2"], "Stunden", [0, 7200]),
        (["0", "2"], "Age / h", [0, 7200]),
        (["0", "2"], "duration_min", [0, 120]),
        (["0", "2"], "Laufzeit in Minuten", [0, 120]),
        (["1700000000000000", "1700000002500000"], "epoch", [0, 2.5]),
        (["1700000000000", "1700000002000"], "Date", [0, 2]),
        (["1700000000000", "1700000002000"], "", [0, 2]),
        (["20250317235950", "20250318000010"], "Time", [0, 20]),
        (["2:58:00", "2:59:00", "2:00:00", "2:01:00"], "Time", [0, 60, 120, 180]),
        (["2:01:00", "2:00:00", "2:59:00", "2:58:00"], "Time", [0, 60, 120, 180]),
        (["09:30", "10:00"], "Time", [0, 1800]),
        (["00:00", "00:30"], "Time (hh:mm)", [0, 1800]),
        (["00:00", "00:30"], "Time (min:s)", [0, 30]),
        (["-0:01:00", "0:00:30"], "Elapsed", [0, 90]),
    ],
)
def test_more_columns_of_times(tmp_path, cells, label, expected):
    assert times_of(tmp_path, cells, label) == expected


def test_times_whose_unit_needs_the_flag(tmp_path):
    for cells, label in ((["0", "2"], "Time (tuntia)"), (["25:00", "25:02"], "Time")):
        with pytest.raises(InputError, match="--time-unit"):
            times_of(tmp_path, cells, label)
        assert np.ptp(times_of(tmp_path, cells, label, time_unit="min")) == 120


def test_numbers_typed_beside_the_header(tmp_path):
    for k in range(4):
        rows = instrument(COUNTS)
        rows[k] += ["", "Dv50", 85.2]
        check(read(tmp_path, rows), LOG, COUNTS, rtol=5e-5)


def test_a_constant_duration_is_not_the_time(tmp_path):
    header, *rows = wide(LOG, COUNTS)
    check(read(tmp_path, [["Duration (s)", *header], *([10, *row] for row in rows)]), LOG, COUNTS)


@pytest.mark.parametrize("style", ["{:.0f}", "{:.2f}", "{:.4e}"])
def test_a_last_line_cut_inside_a_number(tmp_path, style):
    edges = LINEAR[:21]
    counts = np.round(counts_on(edges))
    cells = np.vectorize(style.format)(counts).tolist()
    rows = [wide(edges, counts)[0], *([t, *frame] for t, frame in zip(TIMES, cells, strict=True))]
    stacked = [[*row[:3], style.format(row[3])] for row in native(edges, counts)[1:]]
    for table in (rows, transposed(rows), stacked):
        text = as_text(table).rstrip()
        check(read(tmp_path, text), edges, counts)
        for lost in range(1, len(cells[-1][-1])):
            data = read(tmp_path, text[:-lost])
            assert data.usable.tolist() == [True, True, True, False], text[-20:-lost]


def test_round_off_below_zero_is_zero(tmp_path):
    counts = np.where(COUNTS == 0, -3e-14, COUNTS)
    for rows in (native(LOG, counts), wide(LOG, counts), transposed(wide(LOG, counts))):
        check(read(tmp_path, rows), LOG, COUNTS)
    counts[-1, -1] = -3e-14
    assert read(tmp_path, as_text(native(LOG, counts)).rstrip()).counts[-1, -1] == 0


def strict(path):
    """Save a workbook again under the namespaces of Strict OOXML."""
    with zipfile.ZipFile(path) as archive:
        parts = {name: archive.read(name) for name in archive.namelist()}
    with zipfile.ZipFile(path, "w") as archive:
        for name, data in parts.items():
            for old in ("spreadsheetml/2006/main", "officeDocument/2006/relationships"):
                new = "purl.oclc.org/ooxml/" + old.replace("2006/", "")
                data = data.replace(f"schemas.openxmlformats.org/{old}".encode(), new.encode())
            archive.writestr(name, data.replace(b"<workbook ", b'<workbook conformance="strict" '))


@pytest.mark.parametrize("epoch", [WINDOWS_EPOCH, MAC_EPOCH], ids=["1900", "1904"])
@pytest.mark.parametrize("style", ["[h]:mm:ss", "h:mm:ss", "d hh:mm", "date", "iso"])
@pytest.mark.parametrize("resave", [str, strict])
def test_times_in_workbooks(tmp_path, epoch, style, resave):
    days = np.array([0, 0.5, 1.25, 31.5, 59.5, 60.5, 61.5, 400])
    counts, book = counts_on(LOG, len(days)), openpyxl.Workbook(iso_dates=style == "iso")
    book.epoch = epoch
    for k, row in enumerate(wide(LOG, counts, days, "Time")):
        book.active.append(row)
        if k and style in ("date", "iso"):
            book.active.cell(k + 1, 1, datetime.datetime(2024, 2, 1) + datetime.timedelta(row[0]))
        elif k:
            book.active.cell(k + 1, 1).number_format = style
    book.save(tmp_path / "cld.xlsx")
    resave(tmp_path / "cld.xlsx")
    check(read_cld(tmp_path / "cld.xlsx"), LOG, counts, 86400 * days)


def test_thousands_points_under_labels_with_decimal_points_need_the_flag(tmp_path):
    header, *rows = wide(LOG, np.round(COUNTS))
    rows = [[f"{n:,.0f}".replace(",", ".") for n in row] for row in rows]
    with pytest.raises(InputError, match="--decimal"):
        read(tmp_path, as_text([header, *rows], ";"))


@pytest.mark.parametrize(
    ("title", "weighting"),
    [
        ("Seed weight 2 g, square weighted", "square"),
        ("Average of 5 scans, square weighted", "square"),
        ("Square-weighted mean chord: 121 um", "none"),
        ("Median (Cube Wt): 140", "none"),
        ("MeanSqrWt 121.9", "none"),
        ("Molecular weight of the polymer 40000", "none"),
        ("Weight fraction of ethanol", "none"),
        ("Density study", "none"),
        ("Q3", "none"),
    ],
)
def test_titles_that_speak_of_weights(tmp_path, title, weighting):
    assert read(tmp_path, [[title], *wide(LOG, COUNTS)]).weighting == weighting
