"""Which of a result's claims are false."""

import numpy as np

from tests.differential.losses import LOSSES
from tests.differential.trial import LONG

TOL = 1e-6
EPSILON, LONG_EPSILON = np.finfo(float).eps, np.finfo(LONG).eps
#: In units of the last digit: how far a float64 answer's margins may be from the best, and what a sum, or a
#: fit that is exact, may be off by.
MARGIN_ULPS, SUM_ULPS = 4, 64
#: A reported objective or gap is held to this relative error.
DIGITS = 1e-9
#: Fitted values and coefficients are held to this many times the claim, as the witness has its own rounding.
LENIENCE = 4
#: How far, relatively, a point may be outside a constraint, and coefficients from a promised symmetry.
INFEASIBLE, ASYMMETRIC = 1e-9, 1e-6


class Point:
    """What the judge needs of a point, in long double."""

    def __init__(self, trial, x, c):
        self.x, self.c = np.reshape(x, (-1, trial.k)).astype(LONG), np.asarray(c, LONG)
        self.z, terms = trial.margins(self.x, self.c), trial.terms(self.x, self.c)
        self.slopes, self.penalty = trial.rows("slope", self.z), trial.penalty(self.x)
        self.losses = trial.rows("excess", self.z).sum()
        #: P less the saturated model's.
        self.excess = self.losses + self.penalty
        #: What a relative change of r in the margins' terms costs, at most: first · r + second · r².
        self.first = np.sum(np.abs(self.slopes) * terms)
        curvatures = np.maximum(trial.rows("curvature", self.z), trial.shares * LOSSES[trial.loss].hinge)
        self.second = np.sum(curvatures * terms**2)

    def noise(self, relative):
        return relative * self.first + relative**2 * self.second


def faults(trial, result, *, symmetric=False):
    """The false claims. `symmetric` is for the default solver, which promises to treat equals alike."""
    if not np.isfinite(
        np.r_[result.x.ravel(), result.objective, np.sum(result.intercept), result.gap or 0]
    ).all():
        return ["not finite"]
    point = Point(trial, result.x, result.intercept)
    objective = point.excess + trial.floor
    # The report may come from a float64 sum, or from a Gram matrix, whose rounding is that of a fit of zero.
    origin = Point(trial, 0 * point.x, 0).losses
    slack = DIGITS * abs(objective) + SUM_ULPS * EPSILON * origin + point.noise(SUM_ULPS * EPSILON)
    failed = {
        "wrong objective": abs(objective - result.objective) > slack,
        "infeasible": trial.violation(point.x.astype(float)) > INFEASIBLE,
        "false no_minimiser": result.status == "no_minimiser" and trial.unbounded is False,
        "converged with no minimiser": result.converged and trial.unbounded,
    }
    if trial.witness is not None:
        failed |= _against_witness(trial, result, point, TOL * min(abs(objective), point.excess), origin)
    if symmetric and result.converged:
        failed |= _asymmetries(trial, point.x)
    return [name for name, holds in failed.items() if holds]


def _against_witness(trial, result, point, promised, origin):
    best = Point(trial, *trial.witness)
    # Rounding the optimum costs only the square of the change, but for the pull against a constraint.
    pull = np.sum(np.abs(trial.X.T @ best.slopes.astype(float)) * np.abs(best.x)) if trial.prox else 0
    rounding = (
        (MARGIN_ULPS * EPSILON) ** 2 * best.second
        + SUM_ULPS * EPSILON * (best.excess + pull)
        + SUM_ULPS * LONG_EPSILON * abs(trial.floor)
        + best.noise(MARGIN_ULPS * LONG_EPSILON)
        + point.noise(MARGIN_ULPS * LONG_EPSILON)
    )
    error, allowed = point.excess - best.excess, promised + rounding
    # An exact fit may plead its own rounding, but huge terms that cancel must not excuse a visible loss.
    digit = (SUM_ULPS * EPSILON) ** 2
    if point.excess <= (exact_fit := max(digit * best.second, min(digit * point.second, EPSILON * origin))):
        allowed += exact_fit
    failed = {
        "gap below the true error": result.gap is not None and result.gap * (1 + DIGITS) < error - rounding,
        "false converged": result.converged and error > allowed,
    }
    if result.converged and trial.exact:
        # At an optimum, P(x) - P* is at least the loss's Bregman divergence between the two fits.
        divergence = point.losses - best.losses - np.sum(best.slopes * (point.z - best.z))
        failed["wrong fitted values"] = divergence > LENIENCE * allowed
        if trial.leeway is not None:
            distance = np.max(np.abs(point.x - best.x) / trial.leeway)
            failed["wrong coefficients"] = distance**2 / 2 > LENIENCE * allowed
    return failed


def _asymmetries(trial, x):
    # A coefficient is measured by what it adds to the margins, so that one near zero is not held to digits.
    effects = x * np.sqrt((trial.X**2).mean(axis=0))[:, None]
    limit = ASYMMETRIC * np.abs(effects).max() + SUM_ULPS * EPSILON
    centred = trial.k == 1 or trial.prox is not None or np.abs(effects.sum(axis=1)).max() <= limit
    return {
        "unequal twins": any(np.abs(effects[i] - effects[j]).max() > limit for i, j in trial.twins),
        "classes do not sum to zero": not centred,
    }
