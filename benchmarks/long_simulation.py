"""``cldfem simulate`` on the bundled batch: its memory and time as the frames multiply."""

import sys
import tempfile
from pathlib import Path

import cldfem
from benchmarks.harness import Table, launch


def run(counts=(1_000, 10_000)) -> list[Table]:
    text, rows = cldfem.sample_path("batch.toml").read_text(), []
    for frames in counts:
        with tempfile.TemporaryDirectory() as folder:
            case = Path(folder, "case.toml")
            case.write_text(text.replace("frames = 121", f"frames = {frames}"))
            command = [
                sys.executable,
                "-m",
                "cldfem",
                "simulate",
                case,
                "--out",
                Path(folder, "out"),
            ]
            seconds, peak, _ = launch(command)
        rows.append([frames, peak / 2**20, 1e3 * seconds / frames])
    return [Table("simulate, two shapes of 200 cells", ["frames", "peak MiB", "ms a frame"], rows)]
