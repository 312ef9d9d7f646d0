"""What must hold of a prox whose function is not convex."""

import copy

import numpy as np

from compopt.prox import Prox
from compopt.prox._probing import NULL_STEP
from compopt.testing._require import call_purely, close, require
from compopt.typing import Floats

#: From a step so short that a smooth bend in R cannot show, to one that makes the prox jump.
SHORT, STEPS = 1e-4, (0.03, 1.0, 3.0, 20.0)
#: The rounding of a sum of costs, relative to its terms.
ROUNDING = 1e-9


def check_nonconvex_prox(prox: Prox, shape: tuple[int, ...], rng: np.random.Generator) -> None:
    """Check that `prox.prox` finds a global minimiser at any step, and the abilities that it declares."""
    require(prox.strong_convexity == 0, prox, "strong_convexity must be 0 if R is not convex")
    for step in (SHORT, *STEPS):
        for size in (0, 0.3 * step, step, 2 * step, 5 * step, 1, 3, 100):
            z = size * rng.standard_normal(shape)
            x = _check_global_minimiser(prox, z, step, rng)
            _check_conjugate(prox, z, x, step)
            _check_working_sets(prox, z, x, step)
            require(
                close(prox.prox(x, NULL_STEP), x, np.abs(x).max() or 1.0),
                prox,
                "a step of almost zero moves x",
            )
            require(copy.deepcopy(prox).prox(z, step) == x, prox, "a deep copy behaves differently")
            if prox.scalable:
                _check_global_minimiser(prox, z, step * 10 ** rng.uniform(-2, 2, len(z)), rng)


def _check_global_minimiser(prox: Prox, z: Floats, step: float | Floats, rng: np.random.Generator) -> Floats:
    def cost(point: Floats) -> float:
        return prox(point) + float((np.square(point - z).T / step).sum()) / 2

    x = call_purely(prox, "prox", z.shape, z, step)
    least = cost(x)
    require(np.isfinite(least), prox, "R is not finite at a point that prox returned")
    rivals = [z, 0 * z, *(prox.prox(z, step * factor) for factor in (0.1, 0.5, 2, 10))]
    rivals += [x + distance * np.abs(z).max() * rng.standard_normal(z.shape) for distance in (1e-4, 1e-2)]
    # A gain in one feature is easily hidden by losses in the others, so each rival is also tried in one.
    for rival in rivals:
        for features in (slice(None), *rng.permutation(len(z))[:8]):
            point = x.copy()
            point[features] = rival[features]
            beaten = cost(point) < least - ROUNDING * (abs(least) + abs(prox(x)))
            require(not beaten, prox, "prox is not the global minimiser of R(x) + ‖x - z‖² / (2 step)")
    return x


def _check_conjugate(prox: Prox, z: Floats, x: Floats, step: float) -> None:
    """It need not be tight, but it must be an upper bound."""
    v = (z - x) / step
    for point in (x, z, 1e6 * z):
        floor = np.vdot(v, point) - prox(point) - ROUNDING * np.vdot(np.abs(v), np.abs(point))
        require(prox.conjugate(v) >= floor, prox, "conjugate is below v·x - R(x), so a gap would be false")


def _check_working_sets(prox: Prox, z: Floats, x: Floats, step: float) -> None:
    """The scores are about zero as a local minimiser, so a long step may move a feature with a low one."""
    if (scores := prox.entry_scores(-z / step)) is None:
        return
    require(np.shape(scores) == (len(z),), prox, "entry_scores does not give one score a feature")
    moved = np.count_nonzero(x.reshape(len(x), -1), axis=1) > 0
    entering = (scores > 1 + ROUNDING) & (scores < np.inf)
    require(moved[entering], prox, "entry_scores is above 1 for a feature that stays at zero")
    if step == SHORT:
        require(scores[moved] > 1 - ROUNDING, prox, "entry_scores is below 1 for a feature that leaves zero")
    features = np.flatnonzero(moved | (scores >= np.median(scores)))
    part = prox.restrict(features)
    agrees = close(part.prox(z[features], step), x[features], np.abs(z).max())
    require(agrees and close(part(x[features]), prox(x), abs(prox(x))), prox, "restrict changes the function")
