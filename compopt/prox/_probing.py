"""What can be learnt of any R from its value and its prox alone."""

from collections.abc import Iterator

import numpy as np

from compopt._members import declared
from compopt.prox._separable import is_elastic_net
from compopt.prox.base import Prox
from compopt.typing import Array, Floats

#: A step so short that the prox only projects onto the domain. A prox need not take a step of zero.
NULL_STEP = 1e-100
#: So far out that no bound or penalty that acts at all is still idle.
FAR = 1e100
#: A prox is probed at points of this size, which any can handle, with a step that leaves it only R's zeros.
PROBE, LONG_STEP = 1e3, 1e30
#: A step under which the prox of a penalty that has levelled off does not jump back to zero.
SHORT_STEP = 1e-3
#: Two values of R that differ by this share are equal but for rounding.
SAME = 1e-12
#: The relative distances from a prox's answer at which other points are tried.
DISTANCES = (1e-3, 0.1, 1, 10)


def limit_box(prox: Prox, shape: tuple[int, ...]) -> tuple[Floats, Floats] | None:
    """The bounds on each entry that λR tends to as λ grows; None if that limit is not known to be a box."""
    if is_elastic_net(prox):
        l1, l2, lower, upper = prox._entries(shape, int(np.prod(shape))).reshape(4, *shape)
        pinned, is_free = np.clip(0, lower, upper), l1 + l2 == 0
        return np.where(is_free, lower, pinned), np.where(is_free, upper, pinned)
    lower, upper = (np.asarray(prox.prox(np.full(shape, end), LONG_STEP)) for end in (-PROBE, PROBE))
    if not (lower.any() or upper.any()):
        return lower, upper
    is_up = np.cos(np.arange(lower.size) ** 2.0).reshape(shape) > 0
    mixed = np.asarray(prox.prox(np.where(is_up, PROBE, -PROBE), LONG_STEP))
    if not np.allclose(mixed, np.where(is_up, upper, lower), rtol=SAME, atol=SAME):
        return None
    level = prox(mixed)
    lower, upper = np.where(lower == -PROBE, -np.inf, lower), np.where(upper == PROBE, np.inf, upper)
    corners = (np.clip(np.where(side, FAR, -FAR), lower, upper) for side in (is_up, ~is_up))
    return (lower, upper) if all(is_no_higher(prox(corner), level + SAME) for corner in corners) else None


def levelled_off(prox: Prox, x: Floats) -> Array:
    """The entries that can grow for ever with no rise in a penalty that is not convex."""
    idle = (x != 0) & (prox.prox(x, SHORT_STEP) == x)
    return idle & is_no_higher(prox(np.where(idle, FAR * x, x)), prox(x))


def is_no_higher(value: float, level: float) -> bool:
    return bool(value <= level + SAME * abs(level) < np.inf)


def inexactness(
    prox: Prox,
    z: Floats,
    x: Floats,
    step: float | Floats,
    rounding: float,
    rng: np.random.Generator,
    strong_convexity: float = 0.0,
) -> float:
    """By how much some point shows that x is not the prox at z, beyond this relative rounding error.

    At the prox of a convex R, (z - x) / step is a subgradient. Otherwise x is at least the global minimiser.
    """
    value, slope = prox(x), ((z - x).T / step).T
    sizes, worst = ((np.abs(z) + np.abs(x)).T / step).T, 0.0 if np.isfinite(value) else np.inf
    for rival in _rivals(prox, z, x, step, rng):
        move, rival_value = rival - x, prox(rival)
        floor = value + np.vdot(slope, move) + strong_convexity / 2 * np.vdot(move, move)
        floor -= 0 if declared(prox).convex else (move.T**2 / step).sum() / 2
        slack = rounding * (abs(value) + abs(rival_value) + np.vdot(sizes, np.abs(rival) + np.abs(x)))
        worst = max(worst, float(floor - rival_value - slack))
    return worst


def _rivals(
    prox: Prox, z: Floats, x: Floats, step: float | Floats, rng: np.random.Generator
) -> Iterator[Floats]:
    """Points near x and far from it. Those from the prox itself are sure to be in the domain."""
    size = np.abs(z).max() or 1.0
    for distance in DISTANCES:
        noise = distance * size * rng.standard_normal(z.shape)
        yield prox.prox(z + noise, step)
        yield prox.prox(z * (1 + distance), step)
        yield prox.prox(x + distance * (z - x), distance * step)  # x itself, if R is convex
        yield x + noise
        yield x * (1 - distance)
        yield x * (1 + distance)
        yield x + distance * (z - x)
