"""Run the manual's examples, and write what they print into its pages: `python docs/printed.py [PAGE.md ...]`.

A page's fenced blocks are taken in order, by these rules:

    toml, text   One whose first line is "# NAME.EXT" is a file, and is written.
    sh, python   It is run. Of a shell's lines, only the `cwslide` commands are.
    console      It is too slow for the tests. It is run only here, and only if the page shows its output.
    text         One that directly follows a block of code is that code's output.

The pages run in one folder, since later ones use the tutorial's files. A figure that a page saves there replaces the
one of that name in docs/images. All the pages take about six CPU minutes.
"""

import contextlib
import io
import re
import shlex
import shutil
import sys
import tempfile
import textwrap
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
from typer.testing import CliRunner

from cwslide.pipeline.cli import app

ROOT = Path(__file__).resolve().parents[1]
PAGES = [
    "docs/tutorial.md",
    "README.md",
    *(
        f"docs/{name}.md"
        for name in ("api", "following", "posteriors", "studies", "binaries", "planning", "dataset", "migration")
    ),
    "docs/surveys.md",
    "docs/pulsars.md",
]
BLOCK = re.compile(r"^```(?P<language>\w*)\n(?P<code>.*?)^```\n(\n```text\n(?P<output>.*?)^```\n)?", re.M | re.S)
SCHEDULER = "tcp://127.0.0.1:8786"  # the address that the pages give for Dask


def run_command(line: str) -> str:
    """Run a cwslide command in this process, which spares loading the kernels for each, and return what it prints."""
    done = CliRunner().invoke(app, shlex.split(line, comments=True), catch_exceptions=False)
    if done.exit_code:
        raise RuntimeError(f"cwslide {line} exited with {done.exit_code}:\n{done.output}")
    return done.stdout


def run_block(language: str, code: str, names: dict[str, Any], scheduler: str | None) -> str:
    """Carry out one block in the working folder, and return what it prints. Python's blocks share their `names`."""
    file = re.match(r"# ([\w-]+\.\w+)\n", code)
    if file and language in ("toml", "text"):
        Path(file[1]).write_text(code)
        return ""
    if language == "python":
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(code, names)
        return printed.getvalue()
    if language in ("sh", "console"):
        lines = re.findall(r"^cwslide (.*)", code, re.M)
        if scheduler:
            return "".join(run_command(line.replace(SCHEDULER, scheduler)) for line in lines)
        return "".join(run_command(line) for line in lines if SCHEDULER not in line)
    return ""


def tidied(printed: str) -> str:
    """Return an output with relative paths, no trailing spaces, and its prose wrapped. A table's rows stay whole."""
    lines = []
    for line in printed.replace(f"{Path.cwd()}/", "").strip("\n").splitlines():
        is_row = line.startswith(" ") or "  " in line
        lines.append(line.rstrip() if is_row else textwrap.fill(line, width=110))
    return "\n".join(lines)


def run_page(text: str, scheduler: str | None = None, with_slow: bool = False) -> str:
    """Run a page's blocks, and return the page with their outputs. Commands for Dask need a `scheduler`."""
    names: dict[str, Any] = {}

    def with_output(block: re.Match[str]) -> str:
        shows_output = block["output"] is not None
        if block["language"] == "console" and not (with_slow and shows_output):
            return block[0]
        printed = run_block(block["language"], block["code"], names, scheduler)
        if not shows_output:
            return block[0]
        return text[block.start() : block.start("output")] + tidied(printed) + "\n```\n"

    return BLOCK.sub(with_output, text)


def main(pages: list[str]) -> None:
    """Rewrite the outputs and the figures of those pages, or of all that show any."""
    plt.rcParams["figure.figsize"] = (6, 3.5)  # inches, to suit the manual's column
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        shutil.copytree(ROOT / "examples", "examples")
        for page in pages or PAGES:
            (ROOT / page).write_text(run_page((ROOT / page).read_text(), with_slow=True))
        for image in Path().glob("*.png"):
            if (ROOT / "docs" / "images" / image).exists():
                shutil.copy(image, ROOT / "docs" / "images")


if __name__ == "__main__":
    main(sys.argv[1:])
