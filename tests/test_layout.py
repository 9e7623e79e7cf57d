"""The layout that the import contracts and the linter do not hold."""

import re
from collections import Counter
from pathlib import Path

import cvxgraph as cg

PACKAGE = Path(cg.__file__).parent
FILES = sorted(PACKAGE.rglob("*.py"))


def test_no_folder_holds_more_than_sixteen_modules():
    counts = Counter(file.parent for file in FILES)
    assert not [folder for folder, count in counts.items() if count > 16]


def test_one_module_decides_the_status():
    given = re.compile(r"(?<!is )(?<!is not )\bStatus\.[A-Z]")
    deciding = [file.name for file in FILES if given.search(file.read_text(encoding="utf-8"))]
    assert deciding == ["status.py"]
