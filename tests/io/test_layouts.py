"""Each layout gives back the frames that went into it, and what is no CLD is refused."""

import io

import numpy as np
import pytest

from cldfem import InputError
from cldfem.io import read_cld, write_cld
from tests.io.files import (
    LINEAR,
    LOG,
    RAW,
    TIMES,
    as_text,
    check,
    counts_on,
    instrument,
    middles,
    native,
    read,
    transposed,
    two_column,
    wide,
)

pytestmark = pytest.mark.serial
GRIDS = pytest.mark.parametrize("edges", [LOG, LINEAR, RAW], ids=["log", "linear", "raw"])
COUNTS = counts_on(LOG)


@GRIDS
def test_written_files_read_back(tmp_path, edges):
    counts = counts_on(edges)
    write_cld(tmp_path / "series.csv", edges, counts, TIMES + 5)
    check(read_cld(tmp_path / "series.csv"), edges, counts, TIMES + 5)
    write_cld(tmp_path / "one.csv", edges, counts[0])
    check(read_cld(tmp_path / "one.csv"), edges, counts[0])
    assert read_cld(tmp_path / "one.csv").layout == "native"


@pytest.mark.parametrize(
    "header",
    [
        ["Time (s)", "Lower edge (µm)", "Upper edge (µm)", "Counts"],
        ["# time_s", "lower_um", "upper_um", "counts"],
        ["Zeit", "Untergrenze", "Obergrenze", "Wert"],
        ["t", "a", "b", "y"],
        None,
    ],
)
def test_native_under_other_headers(tmp_path, header):
    check(read(tmp_path, [header] * bool(header) + native(LOG, COUNTS)[1:]), LOG, COUNTS)


@pytest.mark.parametrize("order", [(3, 2, 1, 0), (1, 2, 0, 3), (0, 3, 1, 2)])
def test_native_columns_and_rows_in_any_order(tmp_path, order):
    header, *rows = ([row[k] for k in order] for row in native(LOG, COUNTS))
    rows = [rows[k] for k in np.random.default_rng(1).permutation(len(rows))]
    check(read(tmp_path, [header, *rows]), LOG, COUNTS)


def test_native_with_more_columns(tmp_path):
    header, *rows = native(LOG, COUNTS)
    rows = [[k, f"S{k // 100}", *row, 21.5, "fine"] for k, row in enumerate(rows)]
    result = read(tmp_path, [["", "sample", *header, "temperature", "comment"], *rows])
    check(result, LOG, COUNTS)
    assert result.names == ("S0", "S1", "S2", "S3")


def test_native_by_midpoint_and_in_other_units(tmp_path):
    rows = [[t / 60, (low + up) / 2e3, n] for t, low, up, n in native(RAW, counts_on(RAW))[1:]]
    check(read(tmp_path, [["time_min", "midpoint_mm", "counts"], *rows]), RAW, counts_on(RAW))


def test_a_row_of_units_under_the_header(tmp_path):
    rows = two_column(LOG, COUNTS[0], ("Chord", "Counts"))
    in_mm = [rows[0], ["[mm]", "[#/s]"], *([x / 1e3, n] for x, n in rows[1:])]
    check(read(tmp_path, in_mm), LOG, COUNTS[0])
    header, *rows = native(LOG, COUNTS)
    check(read(tmp_path, [header, ["s", "-", "-", "-"], *rows]), LOG, COUNTS)
    header, *rows = wide(LOG, COUNTS, TIMES / 60, "Time")
    check(read(tmp_path, [header, ["min", *["counts"] * 100], *rows]), LOG, COUNTS)


def test_comments_are_passed_on(tmp_path):
    rows = native(LOG, COUNTS)
    rows[150:150] = [["# the stirrer stopped"], ["#0", 1.0, 2.0, 3.0], rows[0]]
    result = read(tmp_path, "# Simulated: eta = 2, 20,000 chords\n" + as_text(rows))
    check(result, LOG, COUNTS)
    assert "Simulated: eta = 2, 20,000 chords" in result.notes[0]


@pytest.mark.parametrize("dropped", [(), (0,), (1,), (2,), (3,), (1, 2), (1, 3), (0, 1, 2)])
def test_instrument_export_with_rows_left_out(tmp_path, dropped):
    result = read(tmp_path, [row for k, row in enumerate(instrument(COUNTS)) if k not in dropped])
    check(result, LOG, COUNTS, rtol=1e-12 if 2 in dropped else 5e-5)
    assert (result.layout, result.names) == ("iC FBRM", ("7", "8", "9", "10"))


def test_instrument_export_transposed_joined_or_with_one_frame(tmp_path):
    rows = instrument(COUNTS)
    check(read(tmp_path, transposed(rows)), LOG, COUNTS, rtol=5e-5)
    check(read(tmp_path, rows[:6] + rows[:4] + rows[6:]), LOG, COUNTS, rtol=5e-5)
    check(read(tmp_path, [*rows, ["Exported by the lab"]]), LOG, COUNTS, rtol=5e-5)
    check(read(tmp_path, rows[:5]), LOG, COUNTS[0], rtol=5e-5)


def test_instrument_export_of_the_raw_grid(tmp_path):
    counts = counts_on(RAW)
    rows = [
        row[:4] + frame for row, frame in zip(instrument(COUNTS)[4:], counts.tolist(), strict=True)
    ]
    head = [["No Weight"], ["Ch.#", "", "", "", *range(1, 1325)]]
    head.append(["Ch. Midpoints", "", "", "", *middles(RAW).tolist()])
    check(read(tmp_path, head + rows), RAW, counts)


@GRIDS
@pytest.mark.parametrize("turn", [list, transposed])
@pytest.mark.parametrize("corner", ["time_s", "midpoint_um", ""])
@pytest.mark.parametrize("times", [TIMES, np.arange(1, 9) * 10.0], ids=["uneven", "even"])
def test_wide_tables_both_ways_round(tmp_path, edges, turn, corner, times):
    counts = counts_on(edges, len(times))
    check(read(tmp_path, turn(wide(edges, counts, times, corner))), edges, counts, times)


@pytest.mark.parametrize("turn", [list, transposed])
@pytest.mark.parametrize("frames", [1, 2, 3])
def test_wide_tables_of_few_frames(tmp_path, turn, frames):
    check(read(tmp_path, turn(wide(LOG, COUNTS[:frames]))), LOG, COUNTS[:frames])


@GRIDS
@pytest.mark.parametrize("turn", [list, transposed])
def test_wide_tables_of_named_samples(tmp_path, edges, turn):
    names, counts = ("seed", "after 5 wt% more", "#3", "=end"), counts_on(edges)
    header, *rows = wide(edges, counts, corner="sample")
    rows = [[name, *row[1:]] for name, row in zip(names, rows, strict=True)]
    result = read(tmp_path, turn([header, *rows]))
    check(result, edges, counts, np.arange(4))
    assert result.names == names and not result.timed
    check(read(tmp_path, turn([header, *rows]), frame_interval=2), edges, counts, [0, 2, 4, 6])


@pytest.mark.parametrize("turn", [list, transposed])
@pytest.mark.parametrize(
    "label", ["{m:.6g} µm", "ch_{m:.6g}", "{a:.6g}-{b:.6g}", "[{a:.6g}, {b:.6g})"]
)
def test_channels_labelled_in_words(tmp_path, turn, label):
    rows = wide(LOG, COUNTS)
    ends = zip(LOG, LOG[1:], middles(LOG), strict=False)
    rows[0][1:] = [label.format(a=a, b=b, m=m) for a, b, m in ends]
    check(read(tmp_path, turn(rows)), LOG, COUNTS, rtol=1e-5)


@pytest.mark.parametrize("turn", [list, transposed])
def test_wide_table_with_more_beside_the_counts(tmp_path, turn):
    header, *rows = wide(LOG, COUNTS)
    rows = [[f"s{k}", 20.5 - k, *row, sum(row[1:])] for k, row in enumerate(rows)]
    result = read(tmp_path, turn([["Sample", "Temperature (C)", *header, "Total"], *rows]))
    check(result, LOG, COUNTS)
    assert result.names == ("s0", "s1", "s2", "s3")


@pytest.mark.parametrize("turn", [np.array, np.transpose])
def test_bare_matrices(tmp_path, turn):
    def saved(table):
        text = io.StringIO()
        np.savetxt(text, turn(table))
        return read(tmp_path, text.getvalue())

    table = np.array(wide(LOG, COUNTS, corner=0.0))
    check(saved(table), LOG, COUNTS)
    check(saved(table[:, 1:]), LOG, COUNTS, np.arange(4))


def as_from_r(rows, separator):
    """As write.table does: the header and the rows' names in quotes, and no corner."""
    header, *rows = rows
    lines = [separator.join(f'"{cell}"' for cell in header)]
    lines += [separator.join([f'"{name}"', *map(str, row)]) for name, *row in rows]
    return "\n".join(lines) + "\n"


@pytest.mark.parametrize("separator", " ,;\t")
@pytest.mark.parametrize("turn", [list, transposed])
def test_a_header_without_its_corner(tmp_path, separator, turn):
    header, *rows = turn(wide(LOG, COUNTS))
    numbered = [header, *([k, *row] for k, row in enumerate(rows, 1))]
    remarks = [[*row, "ok" * (k % 2)] for k, row in enumerate(rows)]
    for text in (
        as_from_r([header[1:], *rows], separator),
        as_from_r(numbered, separator),
        as_text([header[1:], *rows], separator),
        as_text([[*header[1:], "comment"], *remarks], separator),
        as_text([["", *header[1:], "comment"], *([*row, ""] for row in rows)], separator),
    ):
        check(read(tmp_path, text), LOG, COUNTS)


def test_native_rows_that_r_has_numbered(tmp_path):
    header, *rows = native(LOG, COUNTS)
    rows = [[k, *row] for k, row in enumerate(rows, 1)]
    check(read(tmp_path, as_from_r([header, *rows], " ")), LOG, COUNTS)


def test_a_last_column_without_a_label_does_not_move_the_header(tmp_path):
    header, *rows = wide(LOG, COUNTS, corner=0.0)
    check(read(tmp_path, [header, *([*row, "ok"] for row in rows)]), LOG, COUNTS)
    header, *rows = wide(LOG, COUNTS, np.arange(1.0, 5))
    with pytest.raises(InputError, match="line"):
        read(tmp_path, [header, *([*row, 21.5] for row in rows)])
    first, *rows = transposed(wide(LINEAR, np.cumsum(counts_on(LINEAR), axis=0)))[1:]
    with pytest.raises(InputError, match="line"):
        read(tmp_path, [first[:-1], *rows])


@pytest.mark.parametrize("lead", [lambda k: [k], lambda k: [k, k], lambda k: ["A", k, 20.5]])
def test_transposed_instrument_export_behind_other_columns(tmp_path, lead):
    header, *rows = transposed(instrument(COUNTS))
    rows = [[""] * len(lead(0)) + header, *(lead(k) + row for k, row in enumerate(rows))]
    check(read(tmp_path, rows), LOG, COUNTS, rtol=5e-5)
    check(read(tmp_path, [*rows, rows[-1]]), LOG, COUNTS, rtol=5e-5)


@pytest.mark.parametrize("turn", [list, transposed])
@pytest.mark.parametrize("frames", [4, 12])
def test_one_name_beside_a_linear_grid(tmp_path, turn, frames):
    counts, times = counts_on(LINEAR, frames), np.arange(1, frames + 1) * 5.0
    header, *rows = turn(wide(LINEAR, counts, times))
    rows = [["name", *header], *(["A", *row] for row in rows)]
    check(read(tmp_path, rows), LINEAR, counts, times)


def test_two_axes_alike_need_the_flag(tmp_path):
    edges, times = np.arange(5, 100, 10.0), np.arange(1, 10) * 10.0
    counts = np.random.default_rng(0).poisson(500, (9, 9)).astype(float)
    rows = wide(edges, counts, times, corner="")
    with pytest.raises(InputError, match="--channels across or --channels down"):
        read(tmp_path, rows)
    check(read(tmp_path, rows, channels="across"), edges, counts, times)
    check(read(tmp_path, rows, channels="down"), edges, counts.T, times)


@GRIDS
@pytest.mark.parametrize(
    "header",
    [
        ("Chord Length (µm)", "Counts (No Wt)"),
        ("x", "y"),
        ("Sehnenlänge", "Häufigkeit"),
        ("弦长", "计数"),
        ("size", "number"),
        ("bin", "value"),
        ("Chord length\n(µm)", "Counts\nper second"),
        ("CLD of batch 7",),
        (0, 1),
        (),
    ],
)
def test_two_columns_under_any_header(tmp_path, edges, header):
    frame = counts_on(edges)[0]
    result = read(tmp_path, two_column(edges, frame, header))
    check(result, edges, frame)
    assert (result.layout, result.weighting, result.percent) == ("two-column", "none", False)


def test_two_columns_rearranged(tmp_path):
    header, *rows = two_column(LOG, COUNTS[0])
    shuffled = [rows[k] for k in np.random.default_rng(2).permutation(100)]
    for table in (
        [header, *rows[::-1]],
        [header, *shuffled],
        [row[::-1] for row in (header, *rows)],
        [["", "", *row] for row in (header, *rows)],
        [["Channel", *header], *([k + 1, *row] for k, row in enumerate(rows))],
        [["", "a", "b"], *([k, *row] for k, row in enumerate(rows))],
        [["Operator", "A. N."], ["Speed", 400], ["Run", 2], [], header, *rows, ["Total", 1e5]],
        [[*header, "Sqr Wt", "percent"], *([*row, row[1] * row[0] ** 2, 1.5] for row in rows)],
    ):
        check(read(tmp_path, table), LOG, COUNTS[0])


@pytest.mark.parametrize(
    "header",
    [
        ["Local Time", "counts, No Wt, <10", "counts, No Wt, 10-100", "counts, No Wt, 100-1000"],
        ["time_s", "<10", "10-50", "50-150", "150-300", "300-1000", ">1000"],
        ["sample", "counts_1_10um", "counts_10_100um", "counts_100_1000um", "mean_sqr_wt_um"],
        ["Relative Time", "Fines", "Coarse", "Mean Sqr Wt"],
        ["time (min)", "total counts"],
        ["", "1-10 um", "10-100 um", "100-1000 um"],
    ],
)
@pytest.mark.parametrize("stamp", ["{}0", "12:{:02}:00"])
def test_trend_tables_are_named_as_such(tmp_path, header, stamp):
    rows = [
        [stamp.format(k), *(900.5 + k * j for j in range(1, len(header)))] for k in range(1, 30)
    ]
    with pytest.raises(InputError, match=r"trend table.*export the distributions"):
        read(tmp_path, [header, *rows])


def test_trend_tables_in_other_layouts(tmp_path):
    for bands in (np.array([1.0, 10, 100, 1000]), np.array([1.0, 10, 50, 150, 300, 1000])):
        counts = counts_on(bands, 30)
        for rows in (native(bands, counts), wide(bands, counts, np.arange(1, 31) * 10.0)):
            with pytest.raises(InputError, match="trend table"):
                read(tmp_path, rows)
    rows = [["time_s", "1-10", "10-50", "50-150", "150-300"], *wide(LOG, COUNTS[:, 40:44])[1:]]
    with pytest.raises(InputError, match="trend table"):
        read(tmp_path, transposed(rows))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("\n \n,,\n", "empty"),
        ("time_s,lower_um,upper_um,counts\n", "no table of counts"),
        ("Dear colleague,\nthe file follows.\n", "no table of counts: line 1"),
        ("1\n2\n3\n4\n5\n", "no counts beside"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", "not a text file"),
        (b"\xd0\xcf\x11\xe0\xa1\xb1", r"old \.xls"),
        (instrument(COUNTS)[:4], "no frames"),
        (instrument(COUNTS)[:2] + instrument(COUNTS)[4:], "only numbers the channels"),
        ([["Channel", "Counts"], *enumerate(COUNTS[0].tolist(), 1)], "channels' numbers"),
        (two_column(LOG, COUNTS[0], ("um", "cumulative %")), "cumulative"),
        (two_column(LINEAR, np.minimum(np.arange(40.0) * 4, 100)), "cumulative"),
        (two_column(LOG, COUNTS[0], ("um", "dN/dlogL")), "density"),
        (two_column(LOG * 1e-6, COUNTS[0]), "right unit"),
        (COUNTS.tolist(), "channel|midpoint"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_is_no_cld_is_refused(tmp_path, content, message):
    with pytest.raises(InputError, match=rf"cld\.csv: .*({message})"):
        read(tmp_path, content)


def test_paths_that_are_no_files(tmp_path):
    with pytest.raises(InputError, match=r"absent\.csv: no such file"):
        read_cld(tmp_path / "absent.csv")
    with pytest.raises(InputError, match="a folder"):
        read_cld(tmp_path)


def test_columns_in_reverse_order(tmp_path):
    sparse = np.round(COUNTS / 100)  # so few different counts that they might be frames' labels
    check(read(tmp_path, [row[::-1] for row in native(LOG, sparse)]), LOG, sparse)
    check(read(tmp_path, [row[::-1] for row in wide(LOG, COUNTS)]), LOG, COUNTS, rtol=1e-6)


def test_times_behind_the_channels_yield_to_those_before(tmp_path):
    header, *rows = wide(LOG, COUNTS)
    named = [["sample", *header[1:], "time_s"], *(["a", *row[1:], row[0]] for row in rows)]
    check(read(tmp_path, named), LOG, COUNTS, rtol=1e-6)
    twice = [[*header, "Time (s)"], *([*row, 10] for row in rows)]
    check(read(tmp_path, twice), LOG, COUNTS, rtol=1e-6)
