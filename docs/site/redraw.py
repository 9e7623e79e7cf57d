"""Run the examples, and rewrite the gallery's page and its small pictures.

Usage: python docs/site/redraw.py [NAME ...]
"""

import runpy
import sys
import tempfile
from contextlib import chdir
from pathlib import Path

import matplotlib.pyplot as plt
from pages import DOCS, EXAMPLES, description
from PIL import Image

WIDTH = 800  # pixels
HEADER = """# Gallery

Each example is a script that runs on its own and saves its picture. Install the extra `plot`, and
run it as in `python examples/lens.py`. Click on a picture to see its script, and pass `--help` to
list the options.
"""


def draw(example: Path) -> None:
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        sys.argv = [example.name]
        runpy.run_path(str(example), run_name="__main__")
        plt.close("all")
        picture = Image.open(f"{example.stem}.png").convert("RGB")
    picture.thumbnail((WIDTH, WIDTH), Image.Resampling.LANCZOS)
    picture = picture.quantize(256, Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE)
    picture.save(DOCS / "gallery" / f"{example.stem}.png", optimize=True)


def section(example: Path) -> str:
    title, text = description(example)
    picture = f"[![{title}](gallery/{example.stem}.png)](../examples/{example.name})"
    return f"## {title}\n\n{text}\n\n{picture}\n"


if __name__ == "__main__":
    wanted = sys.argv[1:]
    if unknown := set(wanted) - {example.stem for example in EXAMPLES}:
        sys.exit(f"There is no example called {min(unknown)!r}.")
    plt.switch_backend("agg")
    sys.path.insert(0, str(DOCS.parent / "examples"))
    sys.modules["mpi4py"] = None  # one process draws the same picture
    for example in EXAMPLES:
        if not wanted or example.stem in wanted:
            draw(example)
    (DOCS / "gallery.md").write_text("\n".join([HEADER, *map(section, EXAMPLES)]), "utf-8")
