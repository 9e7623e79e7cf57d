"""The examples and the snippets in the docs run as written."""

import inspect
import re
import runpy
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import cvxgraph as cg
from cvxgraph import plot

ROOT = Path(__file__).parent.parent
SMALL = {
    "lens": ["--size", "40"],
    "wildfire": ["--coarsen", "18"],
    "interdiction": ["--size", "80"],
    "traffic": ["--size", "80"],
    "earth_mover": ["--size", "30"],
    "equilibrium": ["--size", "50"],
    "trip_table": ["--size", "64"],
    "ignitions": ["--size", "20", "--fires", "8"],
    "corridor": ["--size", "20"],
    "sparsify": ["--size", "250"],
    "leaders": ["--size", "40", "--leaders", "3"],
    "learn_graph": ["--size", "20"],
    "reinforce": ["--size", "40"],
    "online_formation": ["--orders", "2", "--points", "2"],
    "trajectory": ["--size", "200"],
    "anisotropic_lens": ["--size", "24"],
}


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    plt.switch_backend("agg")
    monkeypatch.chdir(tmp_path)
    yield
    plt.close("all")


@pytest.mark.parametrize("name", SMALL)
def test_an_example_saves_its_picture(name, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", [name, *SMALL[name]])
    monkeypatch.syspath_prepend(ROOT / "examples")
    runpy.run_path(ROOT / "examples" / f"{name}.py", run_name="__main__")
    assert "user_limit" not in capsys.readouterr().out
    assert plt.imread(f"{name}.png").std() > 0


@pytest.mark.parametrize(
    "page", [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))], ids=lambda p: p.name
)
def test_a_page_runs_and_its_links_lead_somewhere(page):
    text, names = page.read_text(), {}
    for snippet in re.findall(r"```python\n(.*?)```", text, re.DOTALL):
        exec(snippet, names)
    for link in re.findall(r"\]\((?!http)([^)#]+)", text):
        assert (page.parent / link).exists()


def test_the_reference_gives_every_public_name_with_its_arguments():
    text = (ROOT / "docs/api.md").read_text()
    listed = dict(re.findall(r"^\| `([\w.]+)(\(.*?\))?`", text, re.MULTILINE))
    assert {*cg.__all__, *(f"plot.{name}" for name in plot.__all__)} <= listed.keys()
    for name, arguments in listed.items():
        if arguments:
            signature = inspect.signature(eval(name, {**vars(cg), "plot": plot}))
            bare = [
                p.replace(annotation=p.empty)
                for p in signature.parameters.values()
                if p.name != "self"
            ]
            assert str(inspect.Signature(bare)).replace("'", '"') == arguments, name
