"""gdmp_admm on a real fuel map: an ESRI ASCII raster of fuel codes, such as Cell2Fire's Dogrib.

Cells with no data, or with a code from 100 to 105, do not burn and are masked. The time to cross
the others is invented, one value a code. The fire starts on the west side and must be kept from
the east side for as long as possible.
"""

import argparse
import sys
from pathlib import Path

import cvxpy as cp
import harness
import numpy as np

import cvxgraph as cg

sys.path.append(str(Path(__file__).parent.parent))  # the examples' reader of rasters
from inputs.rasters import read_raster


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("raster", type=Path)
    path = parser.parse_args().raster
    try:
        codes, cell_size = read_raster(path)
    except (OSError, ValueError) as error:
        parser.error(f"cannot read {path}: {error}")
    mask = np.ma.filled((codes >= 100) & (codes <= 105), True)
    kinds, kind = np.unique(codes.filled(0), return_inverse=True)
    base = np.where(mask, 0, np.random.default_rng(0).uniform(0.2, 2, kinds.size)[kind] / 60)
    west, east = np.zeros((2, *mask.shape), dtype=bool)
    west[:, : mask.shape[1] // 10] = east[:, -(mask.shape[1] // 10) :] = True

    for scheme in ("forward", "upwind"):
        grid = cg.Grid(mask.shape, scheme=scheme, spacing=cell_size, mask=mask)

        def build(grid: cg.Grid = grid) -> cp.Problem:
            share = cp.Variable(grid.shape, bounds=[0, 1])
            delay = cg.geodesic_distance(grid, cp.multiply(base, 1 + 4 * share), west, east)
            return cp.Problem(cp.Maximize(delay), [cp.mean(share) <= 0.05])

        harness.ours(f"{mask.shape}, {mask.mean():.0%} masked, {scheme}", build, "gdmp_admm")


if __name__ == "__main__":
    main()
