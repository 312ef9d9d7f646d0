"""Which solver takes a problem, through which reductions, and why."""

import contextlib
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from compopt import curvature, registry
from compopt._direct._problem import method_for
from compopt._members import declared
from compopt.matrix._implicit import Stacked
from compopt.problem import LinearProblem, Problem, SmoothProblem
from compopt.problem._parts import design_of, is_its_parts, term_of
from compopt.prox import Monotone
from compopt.prox._terms import is_fused
from compopt.reduction import Linearisation, Smoothing
from compopt.reduction._row_space import WIDTH
from compopt.solver import Solver
from compopt.splitting import Splitting, factor_cost

TRAITS = {
    "nonsmooth": "loss is not smooth",
    "nonconvex": "penalty is not convex",
    "composite": "penalty has no exact prox",
}
#: The solvers that assume least of a problem, the best first.
GENERAL = ("ms2gd", "newton", "fista")
#: Dual ascent needs about 1 + L/(l2 n) sweeps for each digit, for rows of curvature L. Up to this ratio it
#: beats a method with snapshots. Under a kink it beats an interior point on sparse rows up to the second, and
#: smoothing up to the third. Fitted to the race and to `asv_bench.routing`, as are the rest.
DUAL_CONDITION, SHARP_DUAL_CONDITION, KINKED_DUAL_CONDITION = 4.0, 8.0, 100.0
#: Where the Hessian costs less than this many passes, steps in its norm beat dual ascent anyway.
CHEAP_HESSIAN = 30
#: Sampling gains nothing if a pass takes under this many nanoseconds, or on fewer rows than this.
SMALL_PASS, FEW_ROWS = 1e5, 1000
#: Under least squares on sparse rows it gains nothing up to this many.
SLIGHT_PASS = 5e5
#: Without a closed form for its step, dual ascent loses to the threads of mS2GD from so many rows on.
MANY_ROWS = 5000
#: With no more entries than this in a row, coordinate descent beats dual ascent at least squares.
FEW_ENTRIES = 4
#: Under a kink an interior point is taken if a Hessian costs under so many nanoseconds plus so many passes.
KINKED_HESSIAN, KINKED_PASSES = 2e7, 40
#: The strengths that a path is taken to have.
PATH = 50
#: An interior point takes about as long as the primal-dual method if one factor costs so many passes and
#: steps of that method, or less. It is the surer of the two.
FACTOR_PASSES, FACTOR_STEPS = 10, 100
#: It takes over from a slow primal-dual run if a factor takes under this many nanoseconds.
LONGEST_FACTOR = 5e9
#: Columns whose variances differ by this factor need steps of their own.
UNEVEN = 100


class Route(NamedTuple):
    """How a problem is to be solved.

    Attributes
    ----------
    name : str
        That of the solver.
    solver : Solver
        It, inside any reductions that it needs for a kink or a concave penalty.
    reason : str
    first_try : bool
        Whether "auto" first tries compiled Newton steps on a formed Hessian, and needs this solver only if
        they prove nothing.
    """

    name: str
    solver: Solver
    reason: str
    first_try: bool = False


def route(problem: Problem, *, along_path: bool = False, among: Sequence[str] | None = None) -> Route | None:
    """Choose a solver as "auto" does. The choice goes by sizes and never by a clock, so a seed repeats a run.

    Parameters
    ----------
    problem : Problem
    along_path : bool
        Whether more solves follow, on the same data.
    among : sequence of str, optional
        Take the first of these that can. If it is empty, take the surest, as "auto" does after a slow start.

    Returns
    -------
    Route or None
        None if no solver can take the problem.
    """
    traits, special = declared(problem).traits, None
    if not among and (special := _by_terms(problem, traits, is_late=among is not None)):
        among = [special[0]]
    elif not among and is_its_parts(problem):
        if traits == {"nonsmooth"} and isinstance(problem, LinearProblem):
            special = _for_a_kink(problem, is_late=among is not None)
        elif among is None:
            special = _specialist(problem, traits, along_path)
    general = [
        (name, "it is the first general solver that can take this problem") for name in among or GENERAL
    ]
    for name, reason in [special, *general] if special else general:
        solver = registry.create("solver", name)
        if (lacking := traits - declared(solver).takes) and "composite" not in traits:
            solver = Smoothing(solver) if "nonsmooth" in lacking else solver
            solver = Linearisation(solver) if "nonconvex" in lacking and "nonsmooth" not in traits else solver
        if refusal(solver, problem) is None:
            return Route(
                name, solver, reason, among is None and bool(method_for(problem, PATH if along_path else 1))
            )
    return None


def _by_terms(problem: Problem, traits: frozenset[str], *, is_late: bool) -> tuple[str, str] | None:
    """The solver for a problem that is best taken term by term, or that gives only products or gradients."""
    is_operator = isinstance(problem, LinearProblem) and isinstance(design_of(problem).matrix, Stacked)
    is_opaque = is_operator or isinstance(problem, SmoothProblem)
    if "composite" not in traits and (traits or not (is_opaque or _gains_by_splitting(problem))):
        return None
    splitting = Splitting(problem)
    quick = FACTOR_PASSES * curvature.pass_cost(problem) + FACTOR_STEPS * splitting.step_cost
    if splitting.is_separable and factor_cost(splitting) <= (LONGEST_FACTOR if is_late else quick):
        return "interior-point", "every term is separable, and Newton's equations are cheap to factor"
    return "primal-dual", "it needs only gradients, products with L and the prox of each term"


def _gains_by_splitting(problem: Problem) -> bool:
    """Though it has an exact prox: that of an order has a poor gap, and the fused lasso's has one step."""
    if not isinstance(problem, LinearProblem):
        return False
    if not is_fused(problem.prox):
        return isinstance(problem.prox, Monotone)
    variances = design_of(problem).variances[~design_of(problem).is_constant]
    return bool(variances.max(initial=0) > UNEVEN * variances.min(initial=np.inf))


def _specialist(problem: Problem, traits: frozenset[str], along_path: bool) -> tuple[str, str] | None:
    """The engine that beats the general solvers here, if one does, and why."""
    (n, d), prox = (problem.n_samples, problem.shape[0]), problem.prox
    if not isinstance(problem, LinearProblem):
        is_suited = (along_path or n < d) and _selects(problem)
        return ("coordinate", "the solution is sparse, on a path or on wide data") if is_suited else None
    matrix, term = design_of(problem).matrix, term_of(problem)
    if not traits and _suits_dual_ascent(problem):
        if term.is_quadratic and n > d and matrix.nnz <= FEW_ENTRIES * n:
            return "coordinate", "least squares on columns that share few rows, and so are nearly orthogonal"
        return "sdca", "the rows are sparse, and they are few or the ridge is strong"
    if "nonconvex" in traits:
        return "coordinate", "the penalty is concave"
    if is_fused(prox) and not traits and n < d and curvature.hessian_cost(problem) == np.inf:
        return "fista", "on wide data, steps on all the rows can be far longer than a batch allows"
    is_slight = term.is_quadratic and matrix.sparse and curvature.pass_cost(problem) < SLIGHT_PASS
    if is_slight and n > d and curvature.hessian_cost(problem) > CHEAP_HESSIAN * curvature.pass_cost(problem):
        return "coordinate", "least squares on so few entries that an epoch's overhead would outweigh them"
    if traits or not _selects(problem):
        return None
    if along_path:
        return "coordinate", "the solution is sparse, and a path carries its working set along"
    if (
        not term.is_quadratic and curvature.hessian_cost(problem) < SMALL_PASS
    ):  # a full Hessian needs less set-up
        return None
    if n < FEW_ROWS or (n < d and not matrix.sparse) or curvature.pass_cost(problem) < SMALL_PASS:
        return "coordinate", "the solution is sparse, and there are too few rows for sampling to pay"
    return None


def _selects(problem: Problem) -> bool:
    """Whether R may leave few features in use."""
    has_scores = problem.prox.entry_scores(np.zeros(problem.shape)) is not None
    return has_scores or declared(problem.prox).scalar_step(0.0, 1.0, 0) is not None


def _for_a_kink(problem: LinearProblem, *, is_late: bool) -> tuple[str, str] | None:
    """An interior point is the surer, but dual ascent often ends before that has formed a few Hessians."""
    hessian, one_pass = curvature.hessian_cost(problem), curvature.pass_cost(problem)
    is_cheap = hessian <= KINKED_HESSIAN + KINKED_PASSES * one_pass
    is_cheap = is_cheap and refusal(registry.create("solver", "interior-point"), problem) is None
    if not is_late and refusal(registry.create("solver", "sdca"), problem) is None:
        matrix, condition = design_of(problem).matrix, _dual_condition(problem)
        # Sparse rows, and those of a wide table, tend to be nearly orthogonal. Then any ridge will do.
        if matrix.sparse or matrix.n < matrix.d or condition <= KINKED_DUAL_CONDITION:
            is_quick = matrix.sparse and condition <= SHARP_DUAL_CONDITION
            if is_quick or not is_cheap or hessian > CHEAP_HESSIAN * one_pass:
                return "sdca", "the loss has a kink, and the ridge or the rows suit dual ascent"
    return ("interior-point", "the loss has a kink, and a Hessian is cheap") if is_cheap else None


def _dual_condition(problem: LinearProblem) -> float:
    curvatures = (problem.loss.smoothness or 1.0) * float(design_of(problem).mean_squares.sum())
    return curvatures / (problem.prox.strong_convexity * problem.n_samples or np.finfo(float).tiny)


def _suits_dual_ascent(problem: LinearProblem) -> bool:
    matrix = design_of(problem).matrix
    if not (problem.prox.strong_convexity and matrix.sparse and matrix._has_rows):
        return False
    if curvature.hessian_cost(problem) <= CHEAP_HESSIAN * curvature.pass_cost(problem):
        return False
    if matrix.n < min(MANY_ROWS, matrix.d / WIDTH):  # so few rows are nearly orthogonal
        return True
    is_quick = term_of(problem).form is not None or matrix.n < MANY_ROWS
    return is_quick and bool(problem.loss.smoothness) and _dual_condition(problem) <= DUAL_CONDITION


def refusal(solver: Solver, problem: Problem) -> str | None:
    """Say whether a solver can take a problem, by its `needs`, `takes` and `objection`.

    Parameters
    ----------
    solver : Solver
    problem : Problem

    Returns
    -------
    str or None
        None if it can. Otherwise the words that follow "cannot solve" in an error.
    """
    kind = type(problem).__name__
    if missing := set(solver.needs) - problem.abilities:
        return f"a {kind}, which lacks {', '.join(map(repr, sorted(missing)))}"
    if unfit := declared(problem).traits - declared(solver).takes:
        return f"a problem whose {' and whose '.join(TRAITS.get(trait, trait) for trait in sorted(unfit))}"
    if (objection := declared(solver).objection(problem)) is not None:
        return f"this {kind}: {objection.rstrip('.')}"
    return None


def able_solvers(problem: Problem) -> list[str]:
    """The names of those that take a problem with their default options."""
    able = []
    for name in registry.names("solver"):
        with contextlib.suppress(Exception):  # it may have required options
            if refusal(registry.create("solver", name), problem) is None:
                able.append(name)
    return able
