"""A Sphinx extension that adds to the manual what the repository shows in other ways.

The README becomes the front page. Each public name and each example gets a page, and the manual's
mentions of them become links. So the Markdown itself needs no directives.
"""

import ast
import dataclasses
import inspect
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import cvxgraph
from cvxgraph import plot
from cvxgraph.backends.consensus.progress import ConsensusReport
from cvxgraph.backends.report import Progress, Report

DOCS = Path(__file__).parents[1]
GENERATED = DOCS / "generated"
EXAMPLES = sorted(DOCS.parent.glob("examples/*.py"))


def public() -> dict[str, tuple[str, Any]]:
    """Return the public names and the types of results, each with its module and itself."""
    found = {name: ("cvxgraph", getattr(cvxgraph, name)) for name in cvxgraph.__all__}
    found |= {f"plot.{name}": (plot.__name__, getattr(plot, name)) for name in plot.__all__}
    results = [getattr(each, "__annotations__", {}).get("return") for _, each in found.values()]
    for result in [Report, Progress, ConsensusReport, *filter(dataclasses.is_dataclass, results)]:
        found.setdefault(result.__name__, (result.__module__, result))
    return found


def description(example: Path) -> tuple[str, str]:
    """Return an example's title, and its docstring without the usage line."""
    text = ast.get_docstring(ast.parse(example.read_text(encoding="utf-8"))) or ""
    return example.stem.replace("_", " ").capitalize(), text.partition("\nUsage:")[0].strip()


def _pages() -> Iterator[tuple[Path, str]]:
    for name, (module, value) in public().items():
        path = f"{module}.{name.removeprefix('plot.')}"
        body = f"autoclass:: {path}" if inspect.isclass(value) else f"autofunction:: {path}"
        if inspect.isclass(value) and not issubclass(value, tuple):
            body += "\n   :members:\n   :undoc-members:" * (not dataclasses.is_dataclass(value))
        yield GENERATED / f"api/{_stem(name)}.rst", f"{name}\n{'=' * len(name)}\n\n.. {body}\n"
    for example in EXAMPLES:
        title, _ = description(example)
        picture = f"gallery/{example.stem}.png"
        image = f"![{title}](/{picture})\n\n" if (DOCS / picture).exists() else ""
        source = f"```{{literalinclude}} /../examples/{example.name}\n```\n"
        yield GENERATED / f"examples/{example.stem}.md", f"# {title}\n\n{image}{source}"


def _stem(name: str) -> str:
    """Keep ``geodesic`` and ``Geodesic`` apart where file names ignore case."""
    return f"{name}-class" if name[0].isupper() else name


def _write_pages(app: Any) -> None:
    pages = dict(_pages())
    for path in GENERATED.rglob("*.*"):
        if path not in pages:
            path.unlink()
    for path, text in pages.items():
        path.parent.mkdir(parents=True, exist_ok=True)
        if not path.exists() or path.read_text(encoding="utf-8") != text:
            path.write_text(text, encoding="utf-8")


def _contents(*entries: str) -> str:
    return "\n".join(["\n```{toctree}", ":hidden:", ":glob:", "", *entries, "```\n"])


def _link_name(row: re.Match[str]) -> str:
    name = row[2] if row[2].startswith("plot.") else row[2].partition(".")[0]
    return f"| [{row[1]}](/generated/api/{_stem(name)}.rst)" if name in public() else row[0]


def _adapt(app: Any, page: str, source: list[str]) -> None:
    text = source[0]
    if page == "index":
        app.env.note_dependency(readme := DOCS.parent / "README.md")
        text = readme.read_text(encoding="utf-8").replace("](docs/", "](/")
        listed = re.findall(r"^\| \[.*?\]\((/\w+)\.md\)", text, re.MULTILINE)
        others = {f"/{path.stem}" for path in DOCS.glob("*.md")} - {*listed, "/index"}
        text += _contents(*listed, *sorted(others))
    elif page == "api":
        text = re.sub(r"^\| (`([\w.]+).*?`)", _link_name, text, flags=re.MULTILINE)
        text += _contents(*(f"generated/api/{_stem(name)}" for name in public()))
    elif page == "gallery":
        text += _contents("generated/examples/*")
    source[0] = re.sub(r"\]\((?:\.\./)?examples/(\w+)\.py\)", r"](/generated/examples/\1.md)", text)


def _keep_bars(app: Any, what: str, name: str, value: Any, options: Any, lines: list[str]) -> None:
    """In a docstring's prose, ``|x|`` is a norm, and not one of reST's substitutions."""
    code_from = None  # the indent of the block of code that is open
    for number, line in enumerate(lines):
        text, indent = line.strip(), len(line) - len(line.lstrip())
        if code_from is not None and text and indent < code_from:
            code_from = None
        if code_from is None and text.startswith(">>>"):
            code_from = indent
        if code_from is None:
            lines[number] = re.sub(r"(`+.*?`+)|\|", lambda found: found[1] or r"\|", line)
            if text.endswith("::") or text.startswith(".. math::"):
                code_from = indent + 1


def setup(app: Any) -> dict[str, bool]:
    app.connect("builder-inited", _write_pages)
    app.connect("autodoc-process-docstring", _keep_bars, priority=600)  # after napoleon
    app.connect("source-read", _adapt)
    return {"parallel_read_safe": True}
