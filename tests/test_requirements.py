"""The requirements say what the oldest install tests, and the MPI extras suit each system."""

import tomllib
from pathlib import Path

import pytest
from packaging.requirements import Requirement
from packaging.version import Version

ROOT = Path(__file__).parent.parent
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]


def test_every_requirement_has_a_lower_bound_and_the_oldest_install_pins_it():
    def versions(lines):
        pairs = [(each.name, list(each.specifier)) for each in map(Requirement, lines)]
        return {name: [Version(bound.version) for bound in bounds] for name, bounds in pairs}

    pinned = versions((ROOT / ".ci/oldest.txt").read_text().split())
    assert versions(PROJECT["dependencies"]) == pinned


@pytest.mark.parametrize(
    ("system", "machine", "library"),
    [("linux", "x86_64", "mpich"), ("darwin", "arm64", "mpich"), ("win32", "AMD64", "impi-rt")],
)
def test_only_the_bundled_extra_brings_an_mpi_library(system, machine, library):
    def names(extra):
        wanted = map(Requirement, PROJECT["optional-dependencies"][extra])
        here = {"sys_platform": system, "platform_machine": machine}
        return {each.name for each in wanted if not each.marker or each.marker.evaluate(here)}

    assert names("mpi") == {"mpi4py"}
    assert names("mpi-bundled") == {"mpi4py", library}
