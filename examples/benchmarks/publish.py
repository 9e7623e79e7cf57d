"""Writing a table between its markers in docs/benchmarks.md, with all that follows from it."""

import os
import platform
import re
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path

from harness import COMPARISON, Table, typeset

import cvxgraph

ROOT = Path(__file__).resolve().parents[2]
PAGE, README = ROOT / "docs/benchmarks.md", ROOT / "README.md"

# The rows that the README repeats, by their first cell.
HEADLINES = (
    "lens, 300 x 300, forward",
    "rough landscape, 200 x 200, upwind",
    "lens, 1000 x 1000, forward",
    "a Huber cost on 200 x 200 cells",
    "a smoothness constraint on 100 x 100 cells",
    "interdiction of 6 arcs of a 30 x 30 lattice",
    "trip table of Anaheim",
    "algebraic connectivity, 120 nodes",
    "fastest mixing chain, 120 nodes, gap 1e-4",
    "corridor of least resistance, 200 x 200",
)
LIBRARIES = "cvxpy numpy scipy numba clarabel scs qoco highspy sdpa-python tvopt"


def write(section: str, table: Table) -> None:
    page = _replaced(PAGE.read_text("utf-8"), table)
    PAGE.write_text(_replaced(page, _machines(page, section)), "utf-8")
    README.write_text(_replaced(README.read_text("utf-8"), headlines(page)), "utf-8")


def headlines(page: str) -> Table:
    rows = {row[0]: row for row in _rows(page) if len(row) == len(COMPARISON)}
    return Table("headlines", COMPARISON, [rows[typeset(title)] for title in HEADLINES])


def _block(text: str, name: str) -> re.Match[str]:
    if found := re.search(rf"<!-- begin {name} -->\n(.*?)<!-- end {name} -->", text, re.DOTALL):
        return found
    raise ValueError(f"the markers <!-- begin {name} --> and <!-- end {name} --> are missing")


def _replaced(text: str, table: Table) -> str:
    start, end = _block(text, table.name).span(1)
    return f"{text[:start]}\n{table.markdown()}\n\n{text[end:]}"


def _rows(text: str) -> list[list[str]]:
    lines = re.findall(r"^\|( .*)\|$", text, re.MULTILINE)
    return [[cell.strip() for cell in line.split("|")] for line in lines]


def _machines(page: str, section: str) -> Table:
    """Sections can be run apart, so each remembers where it was measured."""
    header, *rows = _rows(_block(page, "machines")[1])
    places = {name: tuple(place) for names, *place in rows for name in names.split(", ")}
    places[f"`{section}`"] = _hardware(), _software()
    groups: dict[tuple[str, ...], list[str]] = {}
    for name, place in sorted(places.items()):
        groups.setdefault(place, []).append(name)
    return Table("machines", header, [[", ".join(names), *at] for at, names in groups.items()])


def _hardware() -> str:
    info = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") / 2**30
    return f"{model[1] if model else platform.machine()}, {cores} cores, {memory:.0f} GB"


def _software() -> str:
    found = [f"Python {platform.python_version()}", f"cvxgraph {cvxgraph.__version__}"]
    for name in LIBRARIES.split():
        try:
            found.append(f"{name} {version(name)}")
        except PackageNotFoundError:
            continue
    return ", ".join(found)
