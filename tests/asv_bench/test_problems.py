import dataclasses

import numpy as np
import pytest

import compopt
from asv_bench import problems
from asv_bench.calibration import TOLERANCES, loosest
from asv_bench.contenders import PEERS, fit_compopt
from asv_bench.problems import Case
from asv_bench.report import mean_speed_up, publish
from asv_bench.worker import Run


@pytest.fixture
def tiny_data(monkeypatch):
    monkeypatch.delenv("COMPOPT_DATA", raising=False)
    monkeypatch.setenv("COMPOPT_SCALE", "0.001")


@pytest.mark.parametrize("name", problems.RECIPES)
def test_the_independent_objective_is_compopts(name, tiny_data):
    case = problems.load(name)
    case = dataclasses.replace(case, l1=1.0) if case.is_path else case
    problem = case.problem()
    x = np.random.default_rng(0).standard_normal(problem.shape) / abs(case.X).max() / 10
    x = np.abs(x) if case.nonnegative else x
    intercept = 0.3 if case.intercept else 0.0
    assert case.objective(x, intercept) == pytest.approx(problem.objective(x, intercept), rel=1e-9)
    assert case.optimum is None  # a recorded P* is for the real data alone


@pytest.mark.parametrize("name", ["rcv1-lasso-path", "rcv1-l1-path"])
def test_a_path_starts_at_the_least_l1_that_gives_zero(name, tiny_data):
    case = problems.load(name)
    slope_at_zero = case.X.T @ case.y / len(case.y) / (2 if case.loss == "logistic" else 1)
    assert len(case.l1) == 50
    assert case.l1[[0, -1]] == pytest.approx(abs(slope_at_zero).max() * np.array([1, 0.01]))


@pytest.mark.parametrize(
    "name", ["markers-group-path", "speech-logistic-path", "survival-path", "tasks-path"]
)
def test_other_paths_start_there_too_and_are_scored_point_by_point(name, tiny_data):
    case = problems.load(name)
    case = dataclasses.replace(case, l1=case.l1[0] * np.array([1.001, 0.99, 0.5]))
    found = compopt.path(case.problem(), case.l1)
    assert [result.x.any() for result in found.results] == [False, True, True]
    objectives = case.objective(found.coefficients, found.intercepts)
    assert objectives == pytest.approx([result.objective for result in found.results], rel=1e-9)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "name",
    ["genes-lasso-path", "genes-slope", "digits-nnls", "diabetes-lasso", "weeks-poisson", "news-hinge"],
)
def test_the_favourite_peer_solves_the_same_problem(name, tiny_data):
    case, peer = problems.load(name), PEERS[problems.RECIPES[name].favourite]
    pytest.importorskip(peer.module)
    assert peer.accepts(case)
    assert case.objective(*peer.fit(case, 1e-8, 1)) == pytest.approx(
        case.objective(*fit_compopt(case, 1e-8, 1))
    )


def test_every_problem_has_a_recorded_optimum(data_folder):
    assert problems.load("a9a-l2").optimum == 0.323379582465
    assert problems.OPTIMA.keys() == problems.RECIPES.keys()


@pytest.mark.parametrize("power", [1, 2, 6])
@pytest.mark.parametrize("needed", range(len(TOLERANCES)))
def test_the_search_finds_the_loosest_tolerance_or_reports_the_cut_off(needed, power):
    case = Case("made up", None, None, "squared", 0, 0, False, optimum=1.0)

    def search(affordable):
        def attempt(tol):
            if tol < TOLERANCES[affordable]:
                return Run(failure="cut off")
            return Run(1.0, 1.0, 1 + 0.9e-6 * (tol / TOLERANCES[needed]) ** power)

        return loosest(attempt, case)

    for found in search(needed), search(-1):
        assert (found.rung, found.failure) == (needed, None)
    if needed:
        assert search(needed - 1).failure == "cut off"


def test_the_mean_caps_wins_and_does_not_hide_a_miss():
    def row(ours, theirs):
        return {"compopt": {"seconds": ours}, "peers": [{"seconds": theirs}]}

    assert mean_speed_up([row(1, 1000), row(1, 0.4)]) == pytest.approx(2)
    assert mean_speed_up([row(1, 1000), row(None, 1)]) == 0


def test_a_race_is_published_between_the_marks(tmp_path):
    (tmp_path / "docs/figures").mkdir(parents=True)
    pages = tmp_path / "README.md", tmp_path / "docs/performance.md"
    for page in pages:
        page.write_text("above\n<!-- race -->\nold\n<!-- end of race -->\nbelow\n")
    peers = [{"label": "rival", "seconds": 2.0}]
    rows = [
        {"problem": name, "generated": name == "trend", "peers": peers, "compopt": {"seconds": seconds}}
        for name, seconds in [("rcv1-l2", 0.5), ("trend", 8.0)]
    ]
    publish(rows, tmp_path)
    readme, manual = (page.read_text(encoding="utf-8") for page in pages)
    assert "| **All** | 1.00× | 1 of 2 |" in readme and "| trend † | rival | 2 | 8 | 0.25× |" in manual
    assert all(
        text.startswith("above") and text.endswith("below\n") and "old" not in text
        for text in (readme, manual)
    )
    assert (tmp_path / "docs/figures/race.png").exists()
