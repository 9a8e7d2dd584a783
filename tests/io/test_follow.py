"""Following a file gives the frames of the whole file, each once, for a bounded effort."""

import datetime

import numpy as np
import pytest

from cldfem import InputError
from cldfem.io import follow, read_cld
from cldfem.io.follow import Tail
from tests.io.files import (
    LINEAR,
    LOG,
    as_text,
    counts_on,
    instrument,
    middles,
    native,
    transposed,
    wide,
)
from tests.io.test_saving import workbook

pytestmark = pytest.mark.serial
TIMES = 600.0 * np.arange(24)
COUNTS = counts_on(LOG, 24)
COUNTS[[9, 15, 16]] = 0
COUNTS[20, 50] = -5
EVENING = datetime.datetime(2025, 3, 17, 21, 30)
FILES = {
    "native": native(LINEAR[:16], COUNTS[:, 45:60], TIMES + 0.1),
    "wide": wide(LOG, COUNTS, TIMES / 60, "Time (min)"),
    "instrument": instrument(COUNTS, times=TIMES, start=EVENING),
    "no date": instrument(COUNTS, times=TIMES, start=EVENING, date=" "),
    "weighted": instrument(
        np.round(COUNTS * middles(LOG) ** 3 / 1e8, 3), times=TIMES, label="Cube Weight"
    ),
    "no times": [row[1:] for row in wide(LOG, COUNTS, TIMES)],
}


def frames(data):
    return list(zip(data.times, data.names, data.problems, map(bytes, data.counts), strict=True))


def append(path, data):
    with path.open("ab") as stream:
        stream.write(data)


@pytest.mark.parametrize("layout", FILES)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_a_file_that_grows_by_any_bytes(tmp_path, layout, encoding):
    content, path = (
        as_text(FILES[layout], line_end="\r\n").rstrip().encode(encoding),
        tmp_path / "a",
    )
    cuts = np.sort(np.random.default_rng(0).integers(len(content), size=30)).tolist()
    tail, given = Tail(path), []
    assert tail.poll() is None and tail.waiting == f"{path}: no such file"
    for start, stop in zip([0, 1, *cuts], [1, *cuts, None], strict=True):
        append(path, content[start:stop])
        if news := tail.poll():
            assert not news.rewritten
            given += frames(news.frames)
    assert len(given) == 23 and tail.poll() is None
    last = tail.poll(final=True)
    assert not last.rewritten and given + frames(last.frames) == frames(read_cld(path))
    assert tail.whole.checksum == read_cld(path).checksum


@pytest.mark.parametrize("layout", FILES)
def test_each_frame_costs_the_same(tmp_path, monkeypatch, layout):
    sizes, sheet = [], follow.Sheet
    monkeypatch.setattr(
        follow, "Sheet", lambda text, mark: sheet(sizes.append(len("".join(text))) or text, mark)
    )
    rows, step = FILES[layout], 15 if layout == "native" else 1
    path, tail = (
        tmp_path / "a",
        Tail(tmp_path / "a", frame_interval=0.1 if "wide" in layout else None),
    )
    append(path, as_text(rows[: -16 * step]).encode())
    tail.poll()
    for k in range(len(rows) - 16 * step, len(rows), step):
        append(path, as_text(rows[k : k + step]).encode())
        tail.poll()
    assert len(sizes) == 17 and max(sizes) < 1.2 * sizes[0]
    assert tail.poll(final=True) is None


def test_a_file_that_is_truncated_edited_or_replaced(tmp_path):
    path, rows = tmp_path / "a", FILES["wide"]
    tail = Tail(path)

    def poll(rows):
        path.write_text(as_text(rows))
        news = tail.poll()
        return news and (len(news.frames.times), news.rewritten)

    assert poll(rows[:13]) == (12, False)
    assert poll(rows[:9]) == (8, True)
    assert poll([]) is None and "empty" in tail.waiting
    assert poll(rows[:9]) is None and not tail.waiting
    assert poll([rows[0], *rows[2:12]]) == (10, True)
    path.rename(tmp_path / "old")
    assert poll([rows[0], *rows[2:14]]) == (2, False)
    assert poll([rows[0], *rows[2:14], rows[1]]) == (13, True)
    path.write_text("Dear colleague")
    with pytest.raises(InputError, match="no table"):
        tail.poll(final=True)


def test_layouts_that_cannot_be_appended_to_are_read_again(tmp_path):
    path, rows = tmp_path / "cld.xlsx", FILES["wide"]
    for save in (
        lambda r: workbook(tmp_path, data=r),
        lambda r: path.write_text(as_text(transposed(r))),
    ):
        tail = Tail(path)
        for stop, new in ((4, 3), (6, 2)):
            save(rows[:stop])
            news = tail.poll()
            assert (len(news.frames.times), news.rewritten) == (new, False)
    path.write_text(as_text(transposed(rows[:7])[:50]))
    assert tail.poll() is None
    save(rows[:7])
    assert tail.poll().frames.times.tolist() == [3000]
