"""Pickles that a release wrote open whole, and carry on. ``write.py`` made them."""

import copy
import io
import os
import pickle
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest
from cvxpy.lin_ops import lin_utils

import cvxgraph as cg
from cvxgraph import _former_names
from tests import online_reference as ref

FOLDER = Path(__file__).parent


def cases(kind):
    for path in sorted(FOLDER.glob(f"*/{kind}.zip")):
        with zipfile.ZipFile(path) as archive:
            for name in archive.namelist():
                if (case := name.removesuffix(".pickle")) != name:
                    facts = pickle.loads(archive.read(f"{case}.facts"))
                    yield pytest.param(archive.read(name), facts, id=f"{path.parent.name}-{case}")


def assert_reads(found, expected):
    """A dict lists attributes. The object may have gained others."""
    if isinstance(expected, dict):
        for name, value in expected.items():
            assert_reads(getattr(found, name), value)
    elif isinstance(expected, list):
        assert len(found) == len(expected)
        for one, other in zip(found, expected, strict=True):
            assert_reads(one, other)
    elif isinstance(expected, float):
        assert found == pytest.approx(expected, rel=1e-9, abs=1e-14, nan_ok=True)
    else:
        assert found == expected


def again(value):
    return pickle.loads(pickle.dumps(value))


class Names(pickle.Unpickler):
    """Notes this package's names, and opens cvxpy's objects as inert ones, under any version."""

    def __init__(self, data):
        super().__init__(io.BytesIO(data))
        self.ours = set()

    def find_class(self, module, name):
        if module.startswith("cvxgraph"):
            self.ours.add((module, name))
        if module.startswith("cvxpy"):
            return Anything
        return super().find_class(module, name)


class Anything(dict):
    __hash__, __eq__ = object.__hash__, object.__eq__

    def __init__(self, *args):
        pass

    def __setstate__(self, state):
        pass


@pytest.mark.parametrize(("data", "facts"), list(cases("domains")))
def test_a_domain_opens_and_measures_the_same_distance(data, facts):
    *route, distance = facts["route"]
    domain = pickle.loads(data)
    assert_reads(domain, facts["reads"])
    assert domain == again(domain) and hash(domain) == hash(again(domain)) and repr(domain)
    atom = cg.geodesic_distance(domain, np.array(route[0]), *route[1:])
    assert atom.value == pytest.approx(distance, rel=1e-6)


@pytest.mark.parametrize(("data", "facts"), list(cases("results")))
def test_a_report_or_another_result_opens_whole(data, facts):
    result = pickle.loads(data)
    assert_reads(result, facts)
    assert_reads(again(result), facts)
    assert repr(result) and str(result)  # these read the fields that were added since


@pytest.mark.parametrize(("data", "facts"), list(cases("games")))
def test_a_game_goes_on_with_the_same_decisions(data, facts):
    game = pickle.loads(data)
    assert_reads(game, {name: value for name, value in facts["reads"].items() if value is not None})
    half = len(facts["offers"]) // 2
    answers = ref.play(game, facts["offers"][:half])
    game = again(game)
    assert answers + ref.play(game, facts["offers"][half:]) == facts["answers"]
    assert game.value == pytest.approx(facts["value"], rel=1e-9)
    assert repr(game)


def test_an_opened_game_proves_its_bound():
    game = pickle.loads(next(cases("games")).values[0])
    assert game.offline_bound() >= game.net_value and 0 < game.competitive_ratio() <= 1


def test_games_open_when_all_their_private_modules_have_moved(tmp_path):
    package = Path(shutil.copytree(Path(cg.__file__).parent, tmp_path / "cvxgraph"))
    (package / "backends/online").rename(package / "backends/elsewhere")
    for file in package.rglob("*.py"):
        text = old = file.read_text(encoding="utf-8")
        if file.name != "_former_names.py":
            text = text.replace("backends.online", "backends.elsewhere")
        if text != old:
            file.write_text(text, encoding="utf-8")
    games = [case.values for case in cases("games")]
    (tmp_path / "games").write_bytes(pickle.dumps([(data, f["reads"]) for data, f in games]))
    script = """
import pickle
for data, reads in pickle.load(open("games", "rb")):
    game = pickle.loads(data)
    assert [list(pair) for pair in game.accepted] == reads["accepted"]
print(type(game._game).__module__)
"""
    settings = os.environ | {"PYTHONPATH": str(tmp_path)}
    output = subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path, env=settings)
    assert b".elsewhere." in output


@pytest.mark.parametrize("objective", ref.OBJECTIVES)
@pytest.mark.parametrize("policy", ["quantile", "paced_threshold", "exact_gain"])
def test_a_game_pickles_as_plain_data_at_any_point(objective, policy):
    base, offers = ref.weighted_instance(10, 20, seed=2)
    terms = {"price": 0.3} if policy == "exact_gain" else {"budget": 6, "horizon": 20}
    game, twin = (cg.OnlineFormation(base, objective, policy=policy, **terms) for _ in range(2))
    for offer in offers:
        names = Names(pickle.dumps(twin))
        twin = names.load()
        assert {name for _, name in names.ours} == {"OnlineFormation", "Graph"}
        assert twin.offer(*offer) == game.offer(*offer)
        np.testing.assert_equal(twin.__getstate__()["_game"], game.__getstate__()["_game"])


def test_a_game_keeps_what_its_user_attached_and_a_later_format_is_refused():
    game = cg.OnlineFormation(cg.Graph([(0, 1)]), ref.TREES, price=1)
    game.note = "mine"
    assert again(game).note == copy.deepcopy(game).note == "mine"
    state = game.__getstate__()
    state["_game"]["format"] += 1
    with pytest.raises(ValueError, match="Upgrade cvxgraph"):
        game.__setstate__(state)


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize(("data", "facts"), list(cases("problems")))
def test_a_problem_opens_whole_and_solves_again(data, facts):
    if cp.__version__ != facts["cvxpy"]:
        pytest.skip(f"cvxpy's own objects are promised only under cvxpy {facts['cvxpy']}")
    # cvxpy tells variables apart by a counter, which knows nothing of those that were unpickled.
    lin_utils.ID_COUNTER.count += 10**6
    problem, reads = pickle.loads(data), facts["reads"]
    assert repr(problem) and str(problem)
    if problem.status is not None:
        assert_reads(problem, {"status": reads["status"], "value": reads["value"]})
        assert_reads([x.value for x in problem.variables()], reads["variables"])
        assert_reads([c.dual_value for c in problem.constraints], reads["duals"])
        if reads["report"] is not None:
            assert_reads(problem.solver_stats.extra_stats, reads["report"])
    elif facts["options"].get("method") in (None, "gdmp_subgradient"):
        return  # its solved twin is solved again below, and these are the slow ones
    if "max_iters" not in facts["options"]:
        assert problem.solve(**facts["options"]) == pytest.approx(reads["value"], rel=3e-3)


def test_under_any_cvxpy_our_part_of_each_pickle_opens_and_its_names_are_listed():
    held = set()
    for kind in ("domains", "results", "games", "problems"):
        for case in cases(kind):
            names = Names(case.values[0])
            names.load()
            held |= names.ours
    tables = [*_former_names.LIVE.items(), *_former_names.INERT.items()]
    assert held == {(module, name) for module, names in tables for name in names.split()}


def test_no_module_leans_on_a_stand_in():
    stand_ins = _former_names.StandIn, _former_names.KindStandIn
    for name, module in list(sys.modules.items()):
        if name.startswith("cvxgraph.") and module is not _former_names:
            assert not any(value is each for value in vars(module).values() for each in stand_ins)
