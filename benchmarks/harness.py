"""Tables, timing and process launching for the benchmarks."""

import re
import sys
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from cldfem.runs.terminal import format_table
from tests import launch as processes

# Each rank runs under this parent, which reports the peak resident memory of its child.
_WATCHER = """
import os, sys
_, status, usage = os.wait4(os.spawnvp(os.P_NOWAIT, sys.argv[1], sys.argv[1:]), 0)
peak = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)
os.write(2, f"peak bytes: {peak}\\n".encode())
sys.exit(os.waitstatus_to_exitcode(status))
"""


@dataclass(frozen=True)
class Table:
    """A benchmark's result. Floats are shown to four digits; format them yourself for fewer."""

    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[object]]

    def __str__(self) -> str:
        return f"{self.title}\n\n{format_table(self.header, self.rows)}\n"


def best_time(fn: Callable[[], object], repeat: int = 3) -> float:
    """The shortest wall time of ``repeat`` calls, in seconds."""
    times = []
    for _ in range(repeat):
        start = time.perf_counter()
        fn()
        times.append(time.perf_counter() - start)
    return min(times)


def launch(argv: Sequence[object], ranks: int = 1, timeout: float = 1800) -> tuple[float, int, str]:
    """Run a program, such as ``[sys.executable, "-m", "cldfem", ...]``, on ``ranks`` ranks.

    Returns:
        The wall time in seconds, the largest peak memory of any rank in bytes, and the output.
    """
    start = time.perf_counter()
    process = processes.start([sys.executable, "-S", "-c", _WATCHER, *argv], ranks=ranks)
    result = processes.finish(process, timeout)
    seconds = time.perf_counter() - start
    if result.returncode != 0:
        raise RuntimeError(f"{' '.join(map(str, argv))} failed:\n{result.stderr}")
    peak = max(map(int, re.findall(r"peak bytes: (\d+)", result.stderr)))
    return seconds, peak, result.stdout
