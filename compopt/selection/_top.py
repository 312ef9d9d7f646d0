"""Where a path starts: λmax, the least strength that holds every penalised coefficient at zero."""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from compopt._members import declared
from compopt._parallel.threads import hold_cores, usable_threads
from compopt.curvature import diagonal_metric
from compopt.driver._solve import solve_quietly
from compopt.errors import ConvergenceWarning
from compopt.problem import Problem, Snapshot
from compopt.problem._linear_base import LinearBase
from compopt.problem._parts import design_of, term_of, within
from compopt.prox import Box, Composed, ElasticNet, GroupLasso, Prox, SparseGroupLasso
from compopt.prox._composed import has_exact_prox
from compopt.prox._probing import SAME, limit_box
from compopt.prox._separable import is_elastic_net
from compopt.prox._sum import ExactSum, Sum
from compopt.result import Result
from compopt.run import Run
from compopt.selection._strength import at_strength, with_strength
from compopt.splitting import Splitting
from compopt.typing import Array, Floats

#: The tolerance of the fit under an infinite strength, the least that will do, and that of a fit at a kink.
NULL_TOL, ROUGH_TOL, KINK_TOL = 1e-10, 1e-6, 1e-8
#: Keeps rounding from letting a feature in at the first strength.
MARGIN = 1 + 1e-12
#: A ridge of this many times the curvature of f leaves x near zero.
STIFF = 10
#: The share of the step that suits the curvature at which a prox is asked, so that it does not jump.
SHORT = 1e-3
#: A strength is sought among these powers of 2, by so many bisections, which leave 14 digits.
POWERS, BISECTIONS = 80, 54
#: At a kink, these shares of a first guess are tried until one lets a feature in.
GUESSES = (0.5, 0.1, 1e-2, 1e-4)
#: Near λmax the gap at a kink closes slowly, long after the objective has settled.
KINK_EPOCHS = 20
#: A penalty with no box for a limit has done all that it can once it is this share of f.
NEGLIGIBLE = 1e-4
#: A bound on searches that end far sooner.
MOST_SOLVES = 40


@dataclass(frozen=True)
class Top:
    strength: float
    #: The fit under an infinite strength.
    null: Result
    #: Whether that is also the fit at this strength. Under a ridge it is so at none.
    is_exact: bool = True

    def settle(self, result: Result, tol: float) -> Result:
        """The null fit takes over the proof of a point at λmax: another minimiser, or a near one."""
        if not (self.is_exact and result.converged) or np.array_equal(result.x, self.null.x):
            return result
        rise, size = max(self.null.objective - result.objective, 0.0), abs(result.objective)
        # With no gap there is no telling how much of the tolerance is left.
        spare = SAME * size if result.gap is None else min(KINK_TOL * size, tol * size - result.gap)
        if not rise <= spare:
            return result
        fit = {name: getattr(self.null, name) for name in ("x", "intercept", "objective")}
        return replace(result, gap=None if result.gap is None else result.gap + rise, **fit)


def top_of(problem: Problem, unit: Prox) -> Top:
    """That of a problem under the multiples of a penalty."""
    if not has_exact_prox(unit) or (box := limit_box(unit, problem.shape)) is None:
        if isinstance(unit, Sum | ExactSum | Composed) or not has_exact_prox(unit):
            return _by_solving(problem, unit)
        raise _unknown(unit)
    lower, upper = box[0].reshape(len(box[0]), -1).min(axis=1), box[1].reshape(len(box[1]), -1).max(axis=1)
    # These features only near zero as the strength grows, as under a ridge.
    shrunk = (lower < upper) & (upper - lower < SAME)
    is_ridge = not unit.l1 if is_elastic_net(unit) else shrunk.any() and (lower < upper).all()
    if isinstance(unit, SparseGroupLasso) and type(unit) in (SparseGroupLasso, GroupLasso):
        is_ridge = is_ridge or not (unit.strength or unit.l1)  # an excluded group is at zero at any strength
    reach = 0 if is_ridge else np.inf
    lower, upper = np.where(shrunk & (lower < 0), -reach, lower), np.where(shrunk & (upper > 0), reach, upper)
    limit = within(problem, Box(lower, upper), stated=is_elastic_net(unit))
    null = solve_quietly(limit, tol=NULL_TOL, seed=0)
    if null.status not in ("converged", "no_minimiser") and not (null.gap or math.inf) <= ROUGH_TOL * abs(
        null.objective
    ):
        message = "the fit with no penalised feature did not converge, so the grid may not start at λmax."
        warnings.warn(message, ConvergenceWarning, stacklevel=5)

    own = declared(problem).with_prox(unit)
    with hold_cores():
        snapshot = own.snapshot(own.join(null.x, null.intercept), Run(n_threads=usable_threads()))
    x, pull = own.coefficients(snapshot.point), -own.coefficients(snapshot.gradient)
    assert isinstance(limit.prox, ElasticNet)
    pull[np.where(pull.T > 0, limit.prox.upper > x.T, limit.prox.lower < x.T).T] = 0  # they are at rest
    if is_ridge:
        return Top(_stiff_strength(own, snapshot, pull), null, False)
    strength = MARGIN * _least_strength(own, snapshot, pull)
    if shrunk.any():
        return Top(_holding_strength(problem, unit, strength, null, lower == upper), null, False)
    if "nonsmooth" in declared(problem).traits:
        strength = _at_a_kink(problem, unit, strength or 1.0, null)
    # The penalty is part of the objective, and is not zero within bounds that leave zero out.
    top = with_strength(unit, strength)
    penalty = (
        declared(problem).with_prox(top).penalty(snapshot.point)
        if snapshot.objective != snapshot.value
        else 0
    )
    return Top(strength, replace(null, objective=null.objective + penalty))


def _by_solving(problem: Problem, unit: Prox) -> Top:
    """Where the limit is no box: raise the strength until the fit stops changing, and then come back."""
    plain, run = declared(problem).with_prox(unit), Run(n_threads=usable_threads())
    splitting = Splitting(plain)
    start = splitting.smooth.snapshot(np.zeros(problem.size), run)
    pull = splitting.metric(start, run).centred_slope(start.gradient)[: splitting.n_coefficients]
    # A first guess, at which the penalty is about as steep as f along a rough direction.
    rough = np.cos(np.arange(problem.size) ** 2.0)
    size = splitting.answer(replace(start, point=rough, value=0.0), None, run).objective
    strength = float(np.abs(pull).sum() / size) if pull.any() and 0 < size < math.inf else 1.0
    null, last = None, math.inf
    for _ in range(MOST_SOLVES):
        null = solve_quietly(at_strength(problem, strength), x0=null, tol=KINK_TOL, seed=0)
        value = splitting.smooth.snapshot(plain.join(null.x, null.intercept), run).value
        penalty = null.objective - value
        is_level = abs(penalty / strength - last) <= ROUGH_TOL * last < math.inf and penalty > abs(value)
        if penalty <= NEGLIGIBLE * abs(value) or is_level or null.status == "infeasible":
            break
        strength, last = 10 * strength, penalty / strength
    assert null is not None
    if np.nan_to_num(splitting.form.l2).any() and not np.nan_to_num(splitting.form.l1).any():
        return Top(strength, null, False)
    least = min(_at_a_kink(problem, unit, strength, replace(null, objective=value)), strength)
    return Top(least, replace(null, objective=value + penalty * least / strength), null.converged)


def _unknown(unit: Prox) -> ValueError:
    return ValueError(f"no strength is known at which {unit!r} makes x zero: give the grid as strengths")


def _least_strength(problem: Problem, snapshot: Snapshot, pull: Floats) -> float:
    """The least multiple of R that holds the point against this pull."""
    prox, x = problem.prox, problem.coefficients(snapshot.point)
    if not pull.any():
        return 0.0
    if is_elastic_net(prox):
        weights, lower, upper = prox._columns[:, :, None]
        pull, pinned = pull.reshape(len(pull), -1), np.clip(0, lower, upper)
        movable = np.where(pull > 0, pinned < upper, pinned > lower) & (weights > 0)
        resistance = weights * (1 + prox.l2 * np.abs(pinned))
        return float(np.divide(np.abs(pull), resistance, out=np.zeros(pull.shape), where=movable).max())
    step = SHORT / _total_curvature(problem, snapshot, np.ones(len(x)))

    def holds(strength: float) -> bool:
        return not (with_strength(prox, strength).prox(x + step * pull, step) - x)[pull != 0].any()

    # `dual_scale` tells the dual norm of a point outside the dual ball. It is checked, and may be missing.
    stretch = 1e30 / float(np.abs(pull).max())
    if 0 < (scale := prox.dual_scale(stretch * pull)) < 1:
        norm = 1 / (stretch * scale)
        if holds(MARGIN * norm) and not holds(norm / (1 + ROUGH_TOL)):
            return norm
    return _bisect(holds, float(np.abs(pull).max()), prox)


def _stiff_strength(problem: Problem, snapshot: Snapshot, pull: Floats) -> float:
    """A multiple of a penalty with no λmax that leaves x near zero."""
    if is_elastic_net(prox := problem.prox):
        return STIFF * _total_curvature(problem, snapshot, np.broadcast_to(prox._columns[0], len(pull)))
    x, step = (
        problem.coefficients(snapshot.point),
        1 / _total_curvature(problem, snapshot, np.ones(len(pull))),
    )
    allowed = float(np.linalg.norm(step * pull)) / (1 + STIFF)

    def is_stiff(strength: float) -> bool:
        return bool(np.linalg.norm(prox.prox(x + step * pull, strength * step) - x) <= allowed)

    return _bisect(is_stiff, 1 / step, prox) if allowed else 0.0


def _bisect(is_enough: Callable[[float], bool], guess: float, unit: Prox) -> float:
    low, high = -float(POWERS), float(POWERS)
    if not is_enough(guess * 2**high):
        raise _unknown(unit)
    if is_enough(guess * 2**low):
        return 0.0
    for _ in range(BISECTIONS):
        middle = (low + high) / 2
        low, high = (low, middle) if is_enough(guess * 2**middle) else (middle, high)
    return guess * 2**high


def _total_curvature(problem: Problem, snapshot: Snapshot, weights: Floats) -> float:
    """About the trace of f's Hessian, in the metric of a ridge with these weights."""
    if isinstance(problem, LinearBase):
        assert snapshot.curvatures is not None
        curvature = term_of(problem).weighted(snapshot.curvatures).mean() or problem.loss.smoothness or 1.0
        diagonal = design_of(problem).variances * curvature
    else:
        scales = diagonal_metric(declared(problem).with_prox(None), snapshot, Run()).scales
        diagonal = 1 / np.broadcast_to(scales, weights.shape)
    return float((diagonal[weights > 0] / weights[weights > 0]).sum()) or 1.0


def _holding_strength(problem: Problem, unit: Prox, strength: float, null: Result, pinned: Array) -> float:
    """Where some features bear only a ridge, the pull on the others changes with the strength."""
    for _ in range(MOST_SOLVES):
        fit = solve_quietly(at_strength(problem, strength), x0=null, seed=0)
        if not fit.x[pinned].any():
            break
        strength *= 1.5
    return strength


def _at_a_kink(problem: Problem, unit: Prox, guess: float, null: Result) -> float:
    """λmax where f has many subgradients, by Dinkelbach's method (1967).

    It is the greatest fall of f for each unit of R. A fit that beats the null one gives a lower bound, and
    the fit at that bound a better one, until none beats it.
    """
    plain = declared(problem).with_prox(unit)
    base, found = plain.penalty(plain.join(null.x, null.intercept)), 0.0
    shares, strength = iter(GUESSES[1:]), GUESSES[0] * guess
    for _ in range(MOST_SOLVES):
        fit = solve_quietly(
            at_strength(problem, strength),
            x0=null,
            tol=KINK_TOL,
            max_epochs=KINK_EPOCHS,
            seed=0,
        )
        gain = null.objective + strength * base - fit.objective
        rise = plain.penalty(plain.join(fit.x, fit.intercept)) - base
        if gain > KINK_TOL * abs(null.objective) / 2 and rise > 0:
            found = strength = strength + gain / rise
        elif found or not (strength := next(shares, 0.0) * guess):
            break
    return found or guess
