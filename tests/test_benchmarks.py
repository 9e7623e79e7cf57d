"""The benchmarks' command finds its places in the manual, and changes nothing else there."""

import importlib
import re
import shutil
from pathlib import Path

import pytest

BENCHMARKS = Path(__file__).parent.parent / "examples" / "benchmarks"


@pytest.fixture
def publish(monkeypatch, tmp_path):
    monkeypatch.syspath_prepend(BENCHMARKS)
    module = importlib.import_module("publish")
    for name in ("PAGE", "README"):
        monkeypatch.setattr(module, name, Path(shutil.copy(getattr(module, name), tmp_path)))
    return module


def test_the_page_has_markers_for_exactly_the_tables_that_are_measured(publish):
    code = "".join(path.read_text("utf-8") for path in BENCHMARKS.glob("*.py"))
    marked = re.findall(r"<!-- begin (\w+) -->", publish.PAGE.read_text("utf-8"))
    assert {*marked, "headlines"} == set(re.findall(r'Table\(\s*"(\w+)"', code))


def test_the_readme_repeats_the_rows_of_the_page(publish):
    table = publish.headlines(publish.PAGE.read_text("utf-8"))
    assert table.markdown() in publish.README.read_text("utf-8")


def test_a_new_table_reaches_both_files_and_leaves_the_prose_alone(publish):
    def prose():
        text = publish.PAGE.read_text("utf-8") + publish.README.read_text("utf-8")
        return [line for line in text.splitlines() if not line.startswith("|")]

    before, row = prose(), ["trip table of Anaheim", "12 s", "HiGHS, 3.0 s", "0.25"]
    publish.write("transport", publish.Table("roads", publish.COMPARISON, [row]))
    page = publish.PAGE.read_text("utf-8")
    for text in (page, publish.README.read_text("utf-8")):
        assert text.count("trip table of Anaheim") == 1
        assert "| trip table of Anaheim | 12 s | HiGHS, 3.0 s | 0.25 |" in text
    machines = page.partition("<!-- begin machines -->")[2].partition("<!-- end")[0]
    assert machines.count("`transport`") == machines.count("`grids`") == 1
    assert prose() == before
