"""Measure cvxgraph, and rewrite the tables of docs/benchmarks.md and of the README.

Usage: python examples/benchmarks/run.py DATA [--sections NAME ...] [--quick]
"""

import argparse
import subprocess
import sys
import time
import traceback
from importlib import import_module
from pathlib import Path

import publish
from harness import Settings

sys.path.append(str(Path(__file__).parent.parent))  # the examples' readers of files

# Each is a module whose ``tables(settings)`` yields its tables. Those of the README come first.
SECTIONS = (
    "grids",
    "spectral",
    "leaders",
    "transport",
    "integer",
    "terms",
    "scenarios",
    "ground",
    "learning",
    "whole_edges",
    "consensus",
    "sharing",
    "online",
    "overheads",
    "growth",
)
DATA = {
    "grids": "wildfire/dogrib_fuel.asc",
    "scenarios": "wildfire/dogrib_fuel.asc",
    "ground": "wildfire/dogrib_fuel.asc",
    "leaders": "power.gml",
    "transport": "roads",
    "whole_edges": "pose_graphs laplacianopt power.gml",
    "online": "power.gml pose_graphs",
}


def run(section: str, settings: Settings) -> bool:
    """Write each table as soon as it is measured. A section that fails does not stop the others."""
    start = time.perf_counter()
    try:
        for table in import_module(section).tables(settings):
            print(f"\n{table.markdown()}\n", flush=True)
            if not settings.is_quick:
                publish.write(section, table)
    except Exception:
        traceback.print_exc()
        return False
    print(f"The section {section} took {time.perf_counter() - start:.0f} s.\n", flush=True)
    return True


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder that docs/benchmarks.md describes")
    parser.add_argument("--sections", nargs="+", choices=SECTIONS, default=SECTIONS)
    parser.add_argument("--quick", action="store_true", help="try tiny sizes, and write nothing")
    args = parser.parse_args()
    for name in (name for section in args.sections for name in DATA.get(section, "").split()):
        if not (args.data / name).exists():
            parser.error(f"{args.data} lacks {name}. docs/benchmarks.md says where to get it.")
    if not args.quick:  # so that no time includes a compilation
        subprocess.run([sys.executable, "-m", "cvxgraph"], check=True)
    settings = Settings(args.data, args.quick)
    if failed := [section for section in args.sections if not run(section, settings)]:
        sys.exit(f"These sections failed, so some of their tables are old: {' '.join(failed)}")


if __name__ == "__main__":
    main()
