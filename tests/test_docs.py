"""The manual's examples run, and its links lead somewhere.

The blocks of a page run in order, in a folder that holds only ``cldfem/samples``:

- ``python`` blocks share a namespace.
- In ``sh`` blocks, the flags of each ``cldfem`` line are checked, and the line is run if the files
  that it reads exist. To save time, only the README's lines draw. Other lines are not run.
- A ``toml`` or ``csv`` block that starts with ``# NAME`` is saved under that name.
"""

import contextlib
import re
import shlex
import shutil
import textwrap
from pathlib import Path

import pytest

from cldfem.cli.parser import parse
from tests import launch

pytestmark = pytest.mark.serial

PAGES = sorted([*launch.ROOT.glob("README.md"), *launch.ROOT.glob("docs/*.md")])
BLOCK = re.compile(r"^ *```(\w*)\n(.*?)^ *```", re.MULTILINE | re.DOTALL)
COMMAND = re.compile(r"(?:\S*mpiexec -n (\d+) +)?(?:\S*/)?(?:python -m )?cldfem +(.*)")
each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


def run_command(line, draw):
    """Check a ``cldfem`` line, and run it if it has its input."""
    match = COMMAND.fullmatch(line.strip())
    if not match:
        return
    words = shlex.split(match[2], comments=True)
    with contextlib.suppress(SystemExit):  # --help and --version
        parse(words)
        if all(Path(word).exists() for word in words if word.endswith((".csv", ".xlsx", ".toml"))):
            words[1:1] = [] if draw else ["--no-plot"]
            result = launch.run_cli(*words, ranks=min(int(match[1] or 1), 2))
            assert result.returncode == 0, f"{line}\n{result.stderr}"


def run_page(page):
    """Run a page's blocks in the current folder."""
    text, namespace = page.read_text(encoding="utf-8"), {"__name__": "__main__"}
    for block in BLOCK.finditer(text):
        language, body = block[1], textwrap.dedent(block[2])
        if language == "python":
            lines_before = "\n" * text.count("\n", 0, block.start(2))  # for the traceback
            exec(compile(lines_before + body, str(page), "exec"), namespace)
        elif language == "sh":
            for line in body.replace("\\\n", " ").splitlines():
                run_command(line, draw=page.name == "README.md")
        elif named := re.match(rf"# (\S+\.{language})\n", body):
            Path(named[1]).write_text(body[named.end() :], encoding="utf-8")


@each_page
def test_examples_run(page, tmp_path, monkeypatch):
    samples = tmp_path / "cldfem/samples"
    shutil.copytree(launch.ROOT / "cldfem/samples", samples, ignore=shutil.ignore_patterns("__*"))
    monkeypatch.chdir(tmp_path)
    run_page(page)


@pytest.mark.parametrize(
    ("block", "error"),
    [
        ("```python\nx = 1\n```\n```python\nx / 0\n```", "division by zero"),
        ("```sh\ncldfem invert export.csv \\\n --eta 2 --nonesuch\n```", "unknown flag"),
        ("```csv\n# a.csv\nno,data\n```\n```sh\ncldfem invert a.csv --eta 2\n```", "cldfem: error"),
    ],
)
def test_broken_examples_are_noticed(block, error, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("page.md").write_text(block)
    with pytest.raises(Exception, match=error):
        run_page(Path("page.md"))


def prose(page):
    return BLOCK.sub("", page.read_text(encoding="utf-8"))


def anchors(page):
    headings = re.findall(r"^#+ (.*)", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@each_page
def test_links_resolve(page):
    for link in re.findall(r"\]\((?!\w+:)([^)\s]+)\)", re.sub(r"`[^`\n]*`", "", prose(page))):
        name, _, anchor = link.partition("#")
        target = page.parent / name if name else page
        assert target.exists(), link
        assert not anchor or anchor in anchors(target), link


def test_readme_lists_every_page():
    readme = prose(launch.ROOT / "README.md")
    assert not [p.name for p in PAGES if p.parent.name == "docs" and f"docs/{p.name}" not in readme]


def test_the_readmes_demo_meets_its_closed_form(tmp_path):
    """The mean crystal stays for the channel's length over the mean speed, and grows at 0.3."""
    assert "python demos/demo_channel.py" in (launch.ROOT / "README.md").read_text(encoding="utf-8")
    run = launch.run_python(launch.ROOT / "demos/demo_channel.py", tmp_path, ranks=2)
    assert run.returncode == 0, run.stderr
    assert float(re.search(r"to (\S+) um", run.stdout)[1]) == pytest.approx(20 + 0.3 * 40, abs=0.05)
    assert (tmp_path / "channel.png").exists() and (tmp_path / "dv50.xdmf").exists()
