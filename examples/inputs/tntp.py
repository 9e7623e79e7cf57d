"""Road networks and trip tables in the TNTP format of Transportation Networks for Research."""

import math
import re
from collections.abc import Iterator
from pathlib import Path

from inputs.text import number, read_text

import cvxgraph as cg


def read_network(path: Path) -> cg.Graph:
    """Return the links, weighted by their free-flow times. Zones carry through traffic here."""
    header, rows = {}, []
    for where, line in _lines(path, header):
        try:
            if len(words := line.rstrip("; \t").split()) < 5:
                raise ValueError("a link needs its ends, capacity, length and free-flow time")
            _capacity, _length, minutes = map(number, words[2:5])
            rows.append((_node(words[0]), _node(words[1]), minutes))
        except ValueError as error:
            raise ValueError(f"{where}: {error}") from None
    _check(path, header, "NUMBER OF LINKS", len(rows))
    return cg.Graph.from_edgelist(rows, weight=2, directed=True)


def read_trips(path: Path) -> dict[tuple[int, int], float]:
    header, trips, origin = {}, {}, None
    for where, line in _lines(path, header):
        try:
            if match := re.fullmatch(r"origin\s+(\S+)", line, re.IGNORECASE):
                origin = _node(match[1])
                continue
            for entry in filter(str.strip, line.split(";")):
                if origin is None or entry.count(":") != 1:
                    raise ValueError("after 'Origin N', each entry is 'destination : amount;'")
                destination, amount = entry.split(":")
                pair = origin, _node(destination)
                trips[pair] = trips.get(pair, 0.0) + number(amount)
        except ValueError as error:
            raise ValueError(f"{where}: {error}") from None
    _check(path, header, "TOTAL OD FLOW", sum(trips.values()))
    return trips


def _lines(path: Path, header: dict[str, str]) -> Iterator[tuple[str, str]]:
    """Yield the lines of data without their comments, and put the metadata into ``header``."""
    for row, text in enumerate(read_text(path).splitlines(), 1):
        if match := re.fullmatch(r"\s*<(.*?)>(.*)", text):
            header[match[1].upper()] = match[2].strip()
        elif line := text.partition("~")[0].strip():
            yield f"{path}, line {row}", line


def _node(word: str) -> int:
    if not (value := number(word)).is_integer():
        raise ValueError(f"the node {word.strip()!r} is not a whole number")
    return int(value)


def _check(path: Path, header: dict[str, str], key: str, found: float) -> None:
    """A total that does not match shows a file that was cut short."""
    if key not in header:
        raise ValueError(f"{path} lacks the line <{key}>")
    if not math.isclose(number(header[key]), found, rel_tol=1e-5):
        raise ValueError(f"{path} promises {header[key]} as its <{key}>, but it holds {found:g}")
