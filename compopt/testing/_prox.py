import copy
from collections.abc import Iterator

import numpy as np

from compopt._members import declared
from compopt.prox import Prox
from compopt.prox._probing import NULL_STEP, inexactness
from compopt.testing._lazy import check_lazy_form
from compopt.testing._nonconvex import ROUNDING, check_nonconvex_prox
from compopt.testing._require import call_purely, close, require
from compopt.testing._separable import check_scalar_step, check_tangent
from compopt.typing import Floats


def check_prox(prox: Prox, shape: int | tuple[int, ...] | None = None, *, seed: int = 0) -> None:
    """Check that `prox.prox` is the proximal operator of `prox(x)`, and every optional ability it declares.

    It tries the optimality condition, firm non-expansiveness, ties and thresholds, the conjugate, one step
    per feature, the lazy form, working sets, `scalar_step` and `tangent`. A prox that declares
    `convex = False` must give a global minimiser at every step. A fault is an AssertionError that names the
    broken property.

    Parameters
    ----------
    prox : Prox
    shape : int or tuple of int, optional
        That of a point: d, or (d, k). By default it is the shortest vector that `check_shape` accepts, or
        12 features if it accepts any.
    seed : int
        For the random points.
    """
    if not isinstance(prox, Prox):
        raise TypeError(f"prox must be an instance of a subclass of compopt.Prox, not {prox!r}")
    shape = _default_shape(prox) if shape is None else np.empty(shape).shape
    prox.check_shape(shape)
    rng = np.random.default_rng(seed)
    (_check_convex_prox if declared(prox).convex else check_nonconvex_prox)(prox, shape, rng)
    check_scalar_step(prox, shape, rng)
    check_tangent(prox, shape, rng)


def _check_convex_prox(prox: Prox, shape: tuple[int, ...], rng: np.random.Generator) -> None:
    for step in (0.03, 1.0, 20.0):
        for z in _trial_points(prox, shape, step, rng):
            x = _check_minimiser(prox, z, step, rng)
            _check_firmly_non_expansive(prox, z, x, step, rng)
            _check_conjugate(prox, z, x, step, rng)
            _check_working_sets(prox, z, x, step)
            stays = close(prox.prox(x, NULL_STEP), x, np.abs(z).max() + np.abs(x).max() or 1.0)
            require(stays, prox, "a step of almost zero moves x")
        z = rng.standard_normal(shape)
        same = np.array_equal(copy.deepcopy(prox).prox(z, step), prox.prox(z, step))
        require(same, prox, "a deep copy behaves differently")
        check_lazy_form(prox, z, step, rng)
        if prox.scalable:
            _check_scaled_form(prox, z, step, rng)


def _default_shape(prox: Prox) -> tuple[int, ...]:
    def accepts(d: int) -> bool:
        try:
            prox.check_shape((d,))
        except ValueError:
            return False
        return True

    if accepts(1) and accepts(12):
        return (12,)
    for d in filter(accepts, range(1, 10_000)):
        return (d,)
    raise ValueError(f"{prox!r} accepts no short vector: pass shape")


def _trial_points(
    prox: Prox, shape: tuple[int, ...], step: float, rng: np.random.Generator
) -> Iterator[Floats]:
    """Zero, ties, points of all sizes, and both sides of the threshold at which the output leaves prox(0)."""
    yield np.zeros(shape)
    yield step * rng.integers(-2, 3, shape).astype(np.float64)
    for size in (0.01, 1, 100):
        yield size * rng.standard_normal(shape)
    ray, origin = rng.standard_normal(shape), prox.prox(np.zeros(shape), step)
    inside, outside = 1e-6, 1e6
    for _ in range(60):
        middle = np.sqrt(inside * outside)
        stays = np.array_equal(prox.prox(middle * ray, step), origin)
        inside, outside = (middle, outside) if stays else (inside, middle)
    yield inside * ray
    yield outside * ray


def _check_minimiser(prox: Prox, z: Floats, step: float | Floats, rng: np.random.Generator) -> Floats:
    """x is the prox exactly when (z - x) / step is a subgradient of R at x."""
    x = call_purely(prox, "prox", z.shape, z, step)
    require(np.isfinite(value := prox(x)), prox, f"R is {value} at a point that prox returned")
    form = "with one step a feature" if np.ndim(step) else f"with step {step}"
    holds = not inexactness(prox, z, x, step, ROUNDING, rng)
    require(holds, prox, f"prox {form} is not the minimiser: (z - x) / step is no subgradient of R")
    holds = not (modulus := prox.strong_convexity) or not inexactness(
        prox, z, x, step, ROUNDING, rng, modulus
    )
    require(holds, prox, "strong_convexity is too large")
    return x


def _check_firmly_non_expansive(
    prox: Prox, z: Floats, x: Floats, step: float, rng: np.random.Generator
) -> None:
    size = np.abs(z).max() + np.abs(x).max() or 1.0
    for distance in (1e-4, 1):
        shift = distance * size * rng.standard_normal(z.shape)
        move = prox.prox(z + shift, step) - x
        holds = np.vdot(move, move - shift) <= 1e-7 * np.vdot(shift, shift)
        require(holds, prox, "prox is not firmly non-expansive, so R is not convex or prox is not exact")


def _check_conjugate(prox: Prox, z: Floats, x: Floats, step: float, rng: np.random.Generator) -> None:
    v = (z - x) / step
    if not _check_dual_point(prox, v, [x]):
        return
    # Moreau's identity says that v is the prox of the conjugate, which is equality in Fenchel-Young.
    gap = min(prox(x) + prox.conjugate(t * v) - t * np.vdot(v, x) for t in (1.0, prox.dual_scale(v)))
    scale = abs(prox(x)) + np.vdot(np.abs(z) + np.abs(x), np.abs(z) + np.abs(x)) / step
    require(gap <= 1e-8 * scale, prox, "conjugate is not tight at a subgradient, so a gap would never close")
    for w in (1.01 * v, 7 * v, rng.standard_normal(z.shape)):
        _check_dual_point(prox, w, [x, 1e3 * x, prox.prox(1e3 * w, 1e3)])


def _check_dual_point(prox: Prox, v: Floats, points: list[Floats]) -> bool:
    """Check what a certificate would do with v, and say whether it would give a gap."""
    t = prox.dual_scale(v)
    require(0 <= t <= 1, prox, f"dual_scale is {t}, which is not in [0, 1]")
    for w in (v, t * v):
        bound = prox.conjugate(w)
        for x in points:
            floor = np.vdot(w, x) - prox(x) - 1e-9 * np.vdot(np.abs(w), np.abs(x))
            require(bound >= floor, prox, "conjugate is below v·x - R(x), so a gap would be false")
    require(t == 1 or bound < np.inf, prox, "conjugate is inf at the point that dual_scale chose")
    return bound < np.inf


def _check_working_sets(prox: Prox, z: Floats, x: Floats, step: float) -> None:
    scores = prox.entry_scores(-z / step)
    if scores is None:
        return
    require(np.shape(scores) == (len(z),), prox, "entry_scores does not give one score a feature")
    moved = x.reshape(len(x), -1).any(axis=1)
    require(scores[moved] > 1 - 1e-9, prox, "entry_scores is below 1 for a feature that leaves zero")
    entering = scores[(scores > 1 + 1e-9) & (scores < np.inf)]
    require(
        np.isin(entering, scores[moved]), prox, "entry_scores is above 1 for a feature that stays at zero"
    )
    features = np.flatnonzero(scores >= min(np.median(scores), 1 - 1e-9))
    part = prox.restrict(features)
    agrees = close(part.prox(z[features], step), x[features], np.abs(z).max() + np.abs(x).max())
    require(agrees and close(part(x[features]), prox(x), abs(prox(x))), prox, "restrict changes the function")


def _check_scaled_form(prox: Prox, z: Floats, step: float, rng: np.random.Generator) -> None:
    x = prox.prox(z, step)
    agrees = close(prox.prox(z, np.full(len(z), step)), x, np.abs(z).max() + np.abs(x).max())
    require(agrees, prox, "prox with one step a feature, all equal, differs from prox with that step")
    for decades in (0.5, 3):
        steps = step * 10 ** rng.uniform(-decades, decades, len(z))
        for size in (0.1, 10):
            _check_minimiser(prox, size * z, steps, rng)
        check_lazy_form(prox, z, steps, rng)
