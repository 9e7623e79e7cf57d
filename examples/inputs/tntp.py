"""Road networks and trip tables in the TNTP format of Transportation Networks for Research."""

import math
import re
from collections.abc import Iterator
from pathlib import Path

from inputs.text import number, read_text

import cvxgraph as cg


def read_network(path: Path) -> cg.Graph:
    """Return the links, weighted by their free-flow times.

    No route may pass through a zone below ``<FIRST THRU NODE>``. So such a zone z is two nodes:
    links leave z, and arrive at -z.
    """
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
    first = _stated(path, header, "FIRST THRU NODE")
    rows = [(tail, -head if head < first else head, minutes) for tail, head, minutes in rows]
    return cg.Graph.from_edgelist(rows, weight=2, directed=True)


def read_trips(path: Path, roads: cg.Graph | None = None) -> dict[tuple[int, int], float]:
    """Return the trips between the nodes of ``roads``, where a closed zone z is reached at -z.

    For ``NAME_trips.tntp``, the roads default to those of ``NAME_net.tntp`` beside it.
    """
    if roads is None:
        beside = Path(path).with_name(Path(path).name.removesuffix("_trips.tntp") + "_net.tntp")
        if not beside.exists():
            raise ValueError(f"{beside} is missing, so pass the roads that {path} belongs to")
        roads = read_network(beside)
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
    nodes = set(roads.nodes)
    return {
        (origin, -end if end != origin and -end in nodes else end): amount
        for (origin, end), amount in trips.items()
        if amount  # a zone without trips may lack links
    }


def _lines(path: Path, header: dict[str, str]) -> Iterator[tuple[str, str]]:
    """Yield the lines of data without their comments, and put the metadata into ``header``."""
    for row, text in enumerate(read_text(path).splitlines(), 1):
        if match := re.fullmatch(r"\s*<(.*?)>(.*)", text):
            header[" ".join(match[1].upper().split())] = match[2].partition("~")[0].strip()
        elif line := text.partition("~")[0].strip():
            yield f"{path}, line {row}", line


def _node(word: str) -> int:
    if not (value := number(word)).is_integer() or value < 1:
        raise ValueError(f"the node {word.strip()!r} is not a whole number from 1 up")
    return int(value)


def _stated(path: Path, header: dict[str, str], key: str) -> float:
    if key not in header:
        raise ValueError(f"{path} lacks the line <{key}>")
    try:
        return number(header[key])
    except ValueError as error:
        raise ValueError(f"{path}, <{key}>: {error}") from None


def _check(path: Path, header: dict[str, str], key: str, found: float) -> None:
    """A total that does not match shows a file that was cut short."""
    if not math.isclose(_stated(path, header, key), found, rel_tol=1e-5):
        raise ValueError(f"{path} promises {header[key]} as its <{key}>, but it holds {found:g}")
