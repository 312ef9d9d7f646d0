"""What must hold of the methods by which a prox says that it is a sum over the entries."""

import numpy as np

from compopt._members import declared
from compopt.prox import Prox
from compopt.testing._nonconvex import ROUNDING, STEPS
from compopt.testing._require import call_purely, close, require


def check_scalar_step(prox: Prox, shape: tuple[int, ...], rng: np.random.Generator) -> None:
    """If there is one, it must be `prox`, entry by entry."""
    if (scalar_step := declared(prox).scalar_step)(0.0, 1.0, 0) is None:
        return
    for step in STEPS:
        for size in (0, step, 0.1, 3, 100):
            z = size * rng.standard_normal(shape)
            entries = [scalar_step(float(entry), step, at[0]) for at, entry in np.ndenumerate(z)]
            x = prox.prox(z, step).ravel()
            agrees = close(np.array(entries, np.float64), x, np.abs(z).max() + np.abs(x).max())
            require(agrees, prox, f"scalar_step differs from prox with step {step}")


def check_tangent(prox: Prox, shape: tuple[int, ...], rng: np.random.Generator) -> None:
    """If there is one, its lasso must lie above R wherever one entry is changed."""
    if declared(prox).tangent(np.zeros(shape)) is None:
        return
    for size in (0, 0.01, 0.3, 1, 3, 100):
        x = size * rng.standard_normal(shape)
        weights, value = call_purely(prox, "tangent", shape, x), prox(x)
        require(weights >= 0, prox, "tangent has a negative weight")
        for entry in rng.permutation(x.size)[:12]:
            old, weight = x.flat[entry], weights.flat[entry]
            for new in (0, -old, 0.999 * old, 1.001 * old, old + 1e-4, old + 1, 10 * old):
                point, change = x.copy(), weight * (abs(new) - abs(old))
                point.flat[entry] = new
                holds = prox(point) <= value + change + ROUNDING * (abs(value) + abs(change))
                require(holds, prox, "the lasso that tangent gives does not touch R from above")
        # At zero a weight that is too large lies above R too, but would hold the entry there.
        near = call_purely(prox, "tangent", shape, np.where(x == 0, 1e-100, x))
        require(close(near, weights, weights, 1e-6), prox, "tangent at zero is not R's slope there")
