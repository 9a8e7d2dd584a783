"""Tables as people lay them out, label, annotate and save them: a random one of each habit."""

import csv
import datetime
import re

import numpy as np
import openpyxl

from tests.io.files import LINEAR, LOG, as_text, counts_on, instrument, middles, transposed

TITLES = [
    ["Batch 12, 5 wt% in water; 20 °C"],
    ["Stirrer", 400],
    ["Date", "17.03.2025"],
    ["Weight of solvent (kg)", 0.8],
    ["Impeller diameter (mm)", 50],
    ["Start", "10:00"],
    ["SW version 4.4"],
    ["Total weight", 812.5],
    ["# exported for the report"],
]
NOTES = [
    ["Note: probe cleaned at 10:15"],
    ["checked", "17/03/2025"],
    ["Operator", "AB"],
    ["Page", 1],
]
ENCODINGS = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252", "cp850"]
AUTUMN = datetime.datetime(2025, 10, 26, 2, 57)
CLOCKS = [
    ("time_s", float),
    ("Time (min)", lambda t: t / 60),
    ("Zeit [Std]", lambda t: t / 3600),
    ("Dauer (min)", lambda t: t / 60),
    ("timestamp", lambda t: 1_700_000_000_000 + 1000 * t),
    ("Relative Time", lambda t: f"{t // 3600}:{t // 60 % 60:02}:{t % 60:02}"),
    ("Date/Time", lambda t: str(AUTUMN + datetime.timedelta(seconds=t - 3600 * (t >= 180)))),
]


class Habits:
    """The choices of one user."""

    def __init__(self, seed):
        self.rng = np.random.default_rng(seed)

    def pick(self, *options):
        return options[self.rng.integers(len(options))]

    def some(self, rows):
        return [rows[k] for k in self.rng.permutation(len(rows))[: self.pick(0, 0, 1, 3)]]

    def cld(self):
        """Return rows, and the edges, counts and times that they hold."""
        pick, edges = self.pick, self.pick(LOG, LOG, LINEAR)
        layout = pick("native", "instrument", "wide", "turned", "two-column")
        edges = LOG if layout == "instrument" else edges
        frames = 1 if layout == "two-column" else pick(5, 6, 14)
        counts = counts_on(edges, frames, self.rng.integers(99))
        counts, times = pick(counts, np.round(counts)), 90 * np.arange(frames)
        order = pick(slice(None), slice(None), slice(None, None, -1))
        (clock, stamp), (unit, scale) = pick(*CLOCKS), pick(("um", 1), ("µm", 1), ("mm", 1e-3))
        rows = [[stamp(t), *row] for t, row in zip(times.tolist(), counts.tolist(), strict=True)]
        sizes, rows = (scale * middles(edges)).tolist(), rows[order]
        total = pick([], [[pick("Total", "Somma", "合計"), *counts.sum(axis=0).tolist()]])
        if layout == "instrument":
            rows = instrument(counts, times=times)
            rows = rows[:4] + rows[4:][order]
            rows[5] += pick([], ["max", 1500], [7])
            rows = pick(rows, rows, [row[1:] for row in rows])
        elif layout == "native":
            ends = list(
                zip((scale * edges[:-1]).tolist(), (scale * edges[1:]).tolist(), strict=True)
            )
            rows = [[t, *e, n] for t, *frame in rows for e, n in zip(ends, frame, strict=True)]
            rows.insert(0, [clock, f"lower_{unit}", f"upper_{unit}", "counts"])
        elif layout == "two-column":
            header = pick(
                [[f"Chord length ({unit})", "Counts"]], [["Sehne", "n"], [f"[{unit}]", "#"]]
            )
            rows = [*header, *map(list, zip(sizes, rows[0][1:], strict=True))]
            rows += [[row[0], sum(row[1:])] for row in total]
        elif pick(True, False):
            form = pick("{:.8g} {}", "{:.8g} ({})", "{:.8g} [{}]")
            rows = [[clock, *(Labelled(x, form, unit) for x in sizes)], *rows, *total]
            rows = transposed(rows) if layout == "turned" else rows
        else:
            rows = [[clock, *sizes], *rows, *total]
            title = pick(["", f"Chord length ({unit})"], [f"Channel midpoints in {unit}"])
            rows = [title, *(transposed(rows) if layout == "turned" else rows)]
        return rows, edges, counts, times

    def save(self, folder, rows, cases=(str, str, str.upper, str.lower)):
        """Add titles, notes and empty rows; then save as a workbook or as some kind of text."""
        pick = self.pick
        case, margin = pick(*cases), pick("", " ")
        rows = self.some(TITLES) + rows + self.some(NOTES)
        rows = [[margin + case(c) if isinstance(c, str) and c else c for c in row] for row in rows]
        for k in self.rng.integers(len(rows) + 1, size=pick(0, 3)):
            rows.insert(k, [])
        if self.rng.random() < 0.1:
            book = openpyxl.Workbook()
            for row in rows:
                book.active.append(
                    [str(c) if isinstance(c, Labelled) else c if c != "" else None for c in row]
                )
            book.save(folder / "table.xlsx")
            return folder / "table.xlsx"
        width = max(map(len, rows)) + pick(0, 2)
        rows = pick(rows, [row + [""] * (width - len(row)) for row in rows])
        separator, decimal = pick(",.", ",.", ";,", ";.", "\t.", "\t,", "|.", ",,")
        rows = [
            [str(c).replace(".", decimal) if isinstance(c, Labelled) else c for c in r]
            for r in rows
        ]
        line_end, quoting = pick("\n", "\r\n", "\r"), pick(csv.QUOTE_MINIMAL, csv.QUOTE_ALL)
        text = as_text(rows, separator, decimal, line_end, quoting)
        spaced = text if '"' in text else text.replace(separator, separator + " ")
        text = pick(text, spaced, re.sub(f"[{separator}]+(?=[\r\n])", "", text), text.rstrip())
        (folder / "table.csv").write_bytes(text.encode(pick(*ENCODINGS), "replace"))
        return folder / "table.csv"


class Labelled:
    """A length with its unit in the same cell."""

    def __init__(self, value, form, unit):
        self.text = form.format(value, unit)

    def __str__(self):
        return self.text
