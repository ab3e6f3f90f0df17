"""Run the tutorials as they are written, each in an empty folder, and check what their pages show.

In a Markdown page:
- An `sh` block is run, unless the line above it is `<!-- not run -->`.
- A block after the words "as `NAME`:" is saved under that name.
- A `text` block is an excerpt of what the last `sh` block printed. Leave a new one empty, or give it a first
  and a last line, and --update fills it.
- The picture `../figures/PAGE-OUT-NAME.png` is a copy of `OUT/plots/NAME.png`, which the commands drew.

In a notebook every cell is run, and all its output is compared.
"""

import argparse
import copy
import os
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from excerpts import differences, refreshed

TUTORIALS = Path(__file__).resolve().parents[1] / "tutorials"
SHOWN_FOLDER = "/home/you/tutorial"
PICTURE_WIDTH = 900
SECONDS_FOR_A_STEP = 900

_BLOCK = re.compile(
    r"(?:(?P<skip><!-- not run -->)\n+|as\s`(?P<file>[\w.-]+)`:\n+)?^```(?P<kind>\w*)\n(?P<body>.*?)^```$",
    re.M | re.S,
)
_PICTURE = re.compile(r"\]\((?P<copy>\.\./figures/(?P<page>\w+)-(?P<out>\w+)-(?P<name>\w+\.png))\)")


class TutorialError(Exception):
    """A step failed, or a page shows something else than was printed."""


@dataclass
class Step:
    """A block to run or to save, and the blocks that show its output."""

    block: re.Match[str]
    shown: list[re.Match[str]] = field(default_factory=list)


def run_page(page: Path, folder: Path, update: bool) -> None:
    text = page.read_text(encoding="utf-8")
    problems: list[str] = []
    edits: list[tuple[re.Match[str], str]] = []
    for step in _steps(text):
        if step.block["file"]:
            (folder / step.block["file"]).write_text(step.block["body"], encoding="utf-8")
            continue
        printed = _run_commands(step.block["body"], folder)
        excerpts = [block["body"] for block in step.shown]
        if update:
            excerpts = refreshed(excerpts, printed)
            edits += zip(step.shown, excerpts, strict=True)
        problems += [f"after {step.block['body']}{problem}" for problem in differences(excerpts, printed)]
    if update:
        for block, excerpt in reversed(edits):
            text = f"{text[: block.start('body')]}{excerpt}\n{text[block.end('body') :]}"
        page.write_text(text, encoding="utf-8")
    for picture in (picture for picture in _PICTURE.finditer(text) if picture["page"] == page.stem):
        drawn = Path(picture["out"], "plots", picture["name"])
        if not (folder / drawn).exists():
            problems.append(f"no command drew {drawn}")
        elif update:
            _copy_smaller(folder / drawn, page.parent / picture["copy"])
    if problems:
        raise TutorialError("\n\n".join(problems))


def _steps(text: str) -> list[Step]:
    steps: list[Step] = []
    for block in _BLOCK.finditer(text):
        if block["skip"]:
            continue
        if block["file"] or block["kind"] == "sh":
            steps.append(Step(block))
        elif block["kind"] == "text" and steps and not steps[-1].block["file"]:
            steps[-1].shown.append(block)
        else:
            raise TutorialError(
                f"this block is no command, file or output, and would go unchecked:\n{block[0]}"
            )
    return steps


def _run_commands(commands: str, folder: Path) -> str:
    done = subprocess.run(
        ["bash", "-e", "-o", "pipefail", "-c", commands],
        cwd=folder,
        env=_environment(),
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        encoding="utf-8",
        timeout=SECONDS_FOR_A_STEP,
        check=False,
    )
    if done.returncode:
        raise TutorialError(f"{commands}ended with status {done.returncode}:\n{done.stdout}")
    return done.stdout.replace(str(folder), SHOWN_FOLDER)


def _environment() -> dict[str, str]:
    """The caller's, with this interpreter's commands at hand, and output in the order of a terminal."""
    path = os.pathsep.join([os.environ.get("PATH", os.defpath), str(Path(sys.executable).parent)])
    environment = os.environ | {"PATH": path, "PYTHONUNBUFFERED": "1"}
    environment.pop("MPLBACKEND", None)  # It would keep the notebook's pictures out of the notebook.
    return environment


def _copy_smaller(drawn: Path, target: Path) -> None:
    from PIL import Image

    with Image.open(drawn) as picture:
        picture.thumbnail((PICTURE_WIDTH, picture.height), Image.Resampling.LANCZOS)
        picture.convert("RGB").quantize(128, Image.Quantize.MAXCOVERAGE).save(target, optimize=True)


def run_notebook(page: Path, folder: Path, update: bool) -> None:
    import nbformat

    shown = nbformat.read(page, as_version=4)
    fresh = _executed(copy.deepcopy(shown), folder)
    if update:
        fresh.metadata = shown.metadata
        nbformat.write(fresh, page)
        shown = fresh
    problems = [
        f"after {old.source}\n{problem}"
        for old, new in zip(shown.cells, fresh.cells, strict=True)
        for problem in cell_differences(old.get("outputs", []), new.get("outputs", []))
    ]
    if problems:
        raise TutorialError("\n\n".join(problems))


def _executed(notebook: Any, folder: Path) -> Any:
    from jupyter_client.kernelspec import KernelSpecManager
    from jupyter_client.manager import AsyncKernelManager
    from nbclient import NotebookClient
    from nbclient.exceptions import CellExecutionError

    # With no folders of kernels to look in, the kernel is this interpreter. It opens no network port.
    kernel = AsyncKernelManager(
        kernel_spec_manager=KernelSpecManager(kernel_dirs=[]), transport="ipc", ip=str(folder / ".kernel")
    )
    client = NotebookClient(
        notebook, km=kernel, timeout=SECONDS_FOR_A_STEP, record_timing=False, coalesce_streams=True
    )
    try:
        return client.execute(cwd=str(folder), env=_environment(), cleanup_kc=True)
    except CellExecutionError as error:
        raise TutorialError(str(error)) from None


def cell_differences(shown: list[dict[str, Any]], printed: list[dict[str, Any]]) -> list[str]:
    old, new = "\n".join(_texts(shown)), "\n".join(_texts(printed))
    if len(old.split()) != len(new.split()):
        return [f"the notebook shows\n{old}\nbut the cell printed\n{new}"]
    return differences([old], new) if old.strip() else []


def _texts(outputs: list[dict[str, Any]]) -> Iterator[str]:
    for output in outputs:
        data = output.get("data", {})
        yield "[picture]" if "image/png" in data else output.get("text") or data.get("text/plain", "")


def main(arguments: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("pages", nargs="*", type=Path, help="by default all of docs/tutorials")
    parser.add_argument("--update", action="store_true", help="rewrite the shown output and the pictures")
    args = parser.parse_args(arguments)
    status = 0
    for page in args.pages or [*sorted(TUTORIALS.glob("*.md")), *sorted(TUTORIALS.glob("*.ipynb"))]:
        run, start = run_notebook if page.suffix == ".ipynb" else run_page, time.monotonic()
        try:
            with tempfile.TemporaryDirectory(prefix="tutorial-") as folder:
                run(page, Path(folder).resolve(), args.update)
        except TutorialError as error:
            print(f"{page.name} FAILED: {error}\n\nIf the new output is right, run this with --update.")
            status = 1
        else:
            print(
                f"{page.name} {'is updated' if args.update else 'runs as shown'} ({time.monotonic() - start:.0f} s)"
            )
    return status


if __name__ == "__main__":
    sys.exit(main())
