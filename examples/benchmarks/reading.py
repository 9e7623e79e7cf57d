"""Reading a million labelled edges, against one np.unique over their ids. Times are CPU times."""

import time
from collections.abc import Callable
from functools import partial
from typing import Any

import harness
import numpy as np
import pandas as pd

import cvxgraph as cg


def cpu_seconds(action: Callable[[], Any]) -> float:
    start = time.process_time()
    action()
    return time.process_time() - start


def compare(title: str, ids: np.ndarray, read: Callable[[], cg.Graph]) -> None:
    runs = [(cpu_seconds(read), cpu_seconds(partial(np.unique, ids))) for _ in range(3)]
    ours, unit = np.median(runs, axis=0)
    print(
        f"{title:<30} {ours:6.2f} s, np.unique {unit:5.2f} s: {ours / unit:.1f} times", flush=True
    )


def main() -> None:
    count = round(1e6 * harness.arguments(__doc__).parse_args().scale)
    rng = np.random.default_rng(0)
    picks = rng.integers(0, count // 3, (count, 2))
    streets = rng.integers(2**31, 2**34, count // 3)
    kinds = {
        "street-map ids": streets,
        "64-bit keys": rng.integers(0, 2**63, count // 3),
        "names": np.char.add("n", streets.astype("U11")),
    }
    for kind, pool in kinds.items():
        ids = pool[picks]
        table = pd.DataFrame({"u": ids[:, 0], "v": ids[:, 1], "km": rng.random(count)})
        compare(f"{kind}, array", ids, partial(cg.Graph, ids))
        compare(f"{kind}, DataFrame", ids, partial(cg.Graph.from_edgelist, table, weight="km"))
        rows = list(table.itertuples(index=False, name=None))
        compare(f"{kind}, tuples", ids, partial(cg.Graph.from_edgelist, rows, weight=2))


if __name__ == "__main__":
    main()
