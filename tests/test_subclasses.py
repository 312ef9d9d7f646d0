"""A subclass that was written for a release keeps working, whatever it overrides and whatever it keeps."""

import ast
import functools
import pydoc
import re
from pathlib import Path

import numpy as np
import pytest

import compopt
from compopt import loss, prox, reduction, registry, tuning
from compopt_survival import CoxProblem

STORED = Path(__file__).with_name("stored")
#: The names and signatures of each release, and of today.
RECORDS = {name: STORED / f"public_api-{name}.txt" for name in ("a19438c", "b196ae4")}
TODAY = Path(__file__).with_name("public_api.txt")

RNG = np.random.default_rng(0)
X = RNG.standard_normal((60, 4))
Y = X[:, 0] - X[:, 1] + RNG.standard_normal(60)
GROUPS = [[0, 1], [2, 3]]
TARGETS = {
    "Poisson": np.abs(Y).round(),
    "Gamma": np.abs(Y),
    "Tweedie": np.abs(Y),
    "Multinomial": np.arange(60) % 3,
}
TARGETS |= dict.fromkeys(["Logistic", "SquaredHinge", "SmoothHinge", "Hinge", "Binomial"], Y > 0)
TARGETS["NegativeBinomial"] = TARGETS["Poisson"]
PROX_ARGUMENTS = {
    "ElasticNet": (0.1, 0.1), "Box": (0, 0.5), "NonNegative": (), "GroupLasso": (0.1, GROUPS),
    "SparseGroupLasso": (0.1, 0.1, GROUPS), "Slope": ([0.2, 0.1, 0.1, 0.05],),
}  # fmt: skip


class OwnLoss(compopt.Loss):
    smoothness = 1.0

    def value(self, z, y):
        return (z - y) ** 2 / 2

    def derivative(self, z, y):
        return z - y


class OwnProx(compopt.Prox):
    def __call__(self, x):
        return 0.1 * np.abs(x).sum()

    def prox(self, z, step):
        return z - np.clip(z, -0.1 * step, 0.1 * step)


class OwnProblem(compopt.Problem):
    def snapshot(self, point, run):
        value = np.mean((X @ point - Y) ** 2) / 2
        return compopt.Snapshot(point, value, value + self.penalty(point), X.T @ (X @ point - Y) / 60)

    def batch_gradient(self, point, rows, run, reference=None, importance=None):
        residuals = X[rows] @ point - (Y[rows] if reference is None else X[rows] @ reference.point)
        return X[rows].T @ (residuals * (1 if importance is None else importance)) / len(rows)


class OwnSolver(compopt.Solver):
    def epoch(self, problem, snapshot, state, run):
        return problem.snapshot(problem.prox_step(snapshot.point, snapshot.gradient, 0.5), run)


def inner_loop(self, problem, snapshot, plan, state, run):
    return problem.inner_steps(snapshot, plan, plan.inner_steps, run)


def solved(problem, solvers=("auto", "ms2gd", "fista")):
    if "ms2gd" in solvers:
        compopt.solve(problem, "sgd", tol=0, max_epochs=1)
    return [compopt.solve(problem, name, seed=0).objective for name in solvers]


def with_loss(kind, name):
    problem = compopt.LinearProblem(X, TARGETS.get(name, Y), kind(), prox.L1(0.05), intercept=True)
    return solved(problem, ["auto"] if name in ("Hinge", "Quantile") else ["auto", "ms2gd", "fista"])


def with_prox(kind, name):
    made = kind() if name == "Prox" else kind(*PROX_ARGUMENTS.get(name, (0.1,)))
    problem = compopt.LinearProblem(X, Y, "squared", made)
    if name in ("MCP", "SCAD"):
        return solved(problem, ["auto"])
    if name not in ("Prox", "L1", "L2", "ElasticNet", "GroupLasso", "SparseGroupLasso"):
        return solved(problem)
    # A third party's penalty counts as of strength 1, so a strength of 0 means the same to both.
    return [*solved(problem), compopt.path(problem, [1.0, 0.0]).results[1].objective]


def with_problem(kind, name):
    if name == "CoxProblem":
        return solved(kind(X, Y, np.ones(60), prox.L1(0.1)), ["auto", "fista"])
    if name == "LinearProblem":
        problem = kind(X, Y > 0, "logistic", prox.L1(0.1), intercept=True)
        return [*solved(problem), *compopt.cross_validate(problem, [1, 0.02, 1e-5], cv=2, tol=1e-12).mean]
    own = OwnProblem(60, (4,), None)
    functions = (
        lambda x, rows: np.mean((X[rows] @ x - Y[rows]) ** 2) / 2,
        lambda x, rows: own.batch_gradient(x, rows, None),
    )
    return solved(
        kind(60, (4,), prox.L1(0.1)) if name == "Problem" else kind(*functions, 60, 4, prox.L1(0.1))
    )


def with_solver(kind, name):
    solver = kind("fista") if hasattr(reduction, name) else kind()
    return [compopt.solve(compopt.LinearProblem(X, Y, "squared", prox.L1(0.1)), solver, seed=0).objective]


#: For each base, by its name on record: a class that can be used as it is, and a use of a subclass.
BASES = {
    "compopt.Loss": (OwnLoss, with_loss),
    "compopt.Prox": (OwnProx, with_prox),
    "compopt.Problem": (OwnProblem, with_problem),
    "compopt.LinearProblem": (compopt.LinearProblem, with_problem),
    "compopt.FiniteSumProblem": (compopt.FiniteSumProblem, with_problem),
    "compopt_survival.CoxProblem": (CoxProblem, with_problem),
    "compopt.Solver": (OwnSolver, with_solver),
    **{
        f"compopt.tuning.{name}": (
            type(name, (getattr(tuning, name),), {"inner_loop": inner_loop}),
            with_solver,
        )
        for name in ("Rule", "VarianceReduced")
    },
    **{
        f"compopt.reduction.{name}": (getattr(reduction, name), with_solver)
        for name in reduction.__all__
        if name[0].isupper()
    },
    **{f"compopt.loss.{kind.__name__}": (kind, with_loss) for kind in loss.compopt_losses().values()},
    **{f"compopt.prox.{kind.__name__}": (kind, with_prox) for kind in prox.compopt_proxes().values()},
}


@functools.cache
def members(record, base):
    """The public members that a class had, its bases' too, each with its signature or an empty string."""
    text = record.read_text("utf-8")
    owners = [name for name in BASES if issubclass(BASES[base][0], pydoc.locate(name))]
    if not re.search(rf"^{base}\(", text, re.M):
        return {}
    return dict(found for owner in owners for found in re.findall(rf"^{owner}\.(\w+)(.*)", text, re.M))


def passing_on(parent, name, signature):
    """A method with just that signature, which calls the one that it overrides."""
    arguments = ast.parse(f"def f{signature}: pass").body[0].args
    call = [one.arg for one in arguments.args] + [f"{one.arg}={one.arg}" for one in arguments.kwonlyargs]
    return eval(f"lambda self, {signature[1:-1]}: parent.{name}(self, {', '.join(call)})", {"parent": parent})


@functools.cache
def expected(base):
    kind, use = BASES[base]
    return use(kind, base.rpartition(".")[2])


def check(base, namespace, kept=()):
    parent, use = BASES[base]

    def construct(self, *args, **kwargs):
        for name, value in dict(kept).items():  # a subclass may assign before it calls the constructor
            setattr(self, name, value)
        parent.__init__(self, *args, **kwargs)
        assert all(getattr(self, name) is value for name, value in dict(kept).items())

    kind = type("Own", (parent,), {"__init__": construct, **namespace})
    np.testing.assert_allclose(use(kind, base.rpartition(".")[2]), expected(base), rtol=1e-5)


RELEASED = [(release, base) for release, record in RECORDS.items() for base in BASES if members(record, base)]


@pytest.mark.parametrize(("release", "base"), RELEASED)
def test_each_released_method_may_be_overridden_with_its_released_signature(release, base):
    parent, known = BASES[base][0], members(RECORDS[release], base)
    methods = {
        name: passing_on(parent, name, own) for name, own in known.items() if own and name != "compiled"
    }
    assert methods
    check(base, methods)


OWN_VALUES = {"a number": 0, "a word": "mine", "nothing": None, "a list": [1.5], "a function": lambda: 1 / 0}


@pytest.mark.parametrize("value", OWN_VALUES)
@pytest.mark.parametrize(("release", "base"), RELEASED)
def test_a_subclass_keeps_its_own_attributes_under_later_names(release, base, value):
    later = members(TODAY, base).keys() - members(RECORDS[release], base).keys()
    later |= {"standardize"} if (release, base) == ("a19438c", "compopt.LinearProblem") else set()
    if value == "a number":  # it would be taken for a declaration, as it would in any later subclass
        later -= {"least_value"}
    check(base, {}, dict.fromkeys(later, OWN_VALUES[value]))


@pytest.mark.parametrize("base", [base for release, base in RELEASED if release == "a19438c"])
def test_and_its_own_methods(base):
    later = members(TODAY, base).keys() - members(RECORDS["a19438c"], base).keys()
    check(base, dict.fromkeys(later, lambda self, a, b, c, d, e: 1 / 0))


def test_a_loss_may_keep_a_flag_named_smooth():
    check("compopt.Loss", {}, {"smooth": False})


def test_a_true_override_is_still_heard():
    class Rough(compopt.LinearProblem):
        traits = frozenset({"nonsmooth"})

        def rounding(self, snapshot):
            return 0.25

    problem = Rough(X, Y, "squared")
    assert compopt.declared(problem).rounding(None) == 0.25
    assert "not smooth" in compopt.driver.refusal(registry.create("solver", "fista"), problem)
