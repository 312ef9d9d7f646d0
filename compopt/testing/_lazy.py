"""Compares the lazy form of a prox with the loop that it stands for."""

import numpy as np

from compopt.prox import Prox
from compopt.testing._advance import advance
from compopt.testing._require import close, require
from compopt.typing import Floats


def check_lazy_form(prox: Prox, z: Floats, steps: float | Floats, rng: np.random.Generator) -> None:
    """Play a sparse epoch from z, in which some features are touched often and some almost never."""
    lazy = prox.catch_up(steps)
    if lazy is None:
        return
    d, k, count = len(z), z.size // len(z), 60
    start = prox.prox(z, steps).reshape(d, k)
    h = np.reshape(steps, (-1, 1))
    size = np.abs(z).max() / h / 10
    gradient, rates = size * rng.standard_normal((d, k)), rng.choice([0.01, 0.1, 0.7], d)
    touched = rng.random((count, d)) < rates
    terms = size * rng.standard_normal((count, d, k)) * touched[:, :, None]

    iterates = [start]
    for term in terms:
        iterates.append(
            prox.prox((iterates[-1] - h * (gradient + term)).reshape(z.shape), steps).reshape(d, k)
        )
    scale = np.abs(iterates).max() + np.abs(z).max()

    for totals in (None, np.zeros((d, k))):
        state = np.hstack([start, gradient, np.zeros((d, k + 1))])
        for now, mask in enumerate([*touched, np.ones(d, bool)]):
            advance(lazy, state, totals, np.flatnonzero(mask), now)
            agrees = close(state[mask, :k], iterates[now][mask], scale)
            require(agrees, prox, f"the lazy form differs from the plain loop after {now} steps")
            if now < count:
                state[:, 2 * k : 3 * k] += terms[now]
        if totals is not None:
            agrees = close(totals, np.sum(iterates[1:], axis=0), count * scale)
            require(agrees, prox, "the lazy form's totals differ from the sum of the iterates")
