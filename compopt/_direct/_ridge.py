"""Least squares under a ridge, at many strengths, from one eigendecomposition."""

import numpy as np

from compopt.typing import Floats

#: It costs less than a Cholesky factor at each strength from so many strengths on, and so many unknowns.
FEWEST_STRENGTHS, FEWEST_UNKNOWNS = 20, 30


def is_ridge_path(form: Floats, count: int) -> bool:
    """Whether `ridge_points` suits this form of a penalty, at so many strengths."""
    if count < FEWEST_STRENGTHS or form.shape[1] < FEWEST_UNKNOWNS:
        return False
    return bool(form[1].any() and not form[0].any() and np.isinf(form[2:]).all())


def ridge_points(gram: Floats, ridges: Floats, strengths: Floats) -> Floats | None:
    """The minimisers, from the Gram matrix of the columns and y. None if the free ones are collinear."""
    held, free = np.flatnonzero(ridges), np.flatnonzero(ridges == 0)
    rest, roots = np.append(held, -1), ridges[held] ** -0.5
    try:
        fitted = np.linalg.solve(gram[np.ix_(free, free)], gram[np.ix_(free, rest)])
        left = gram[np.ix_(rest, rest)] - gram[np.ix_(rest, free)] @ fitted
        values, vectors = np.linalg.eigh(left[:-1, :-1] * roots * roots[:, None])
    except np.linalg.LinAlgError:
        return None
    points = np.empty((len(strengths), len(ridges)))
    pulls = (roots * left[-1, :-1]) @ vectors
    points[:, held] = (pulls / (np.maximum(values, 0) + strengths[:, None])) @ vectors.T * roots
    points[:, free] = fitted[:, -1] - points[:, held] @ fitted[:, :-1].T
    return points
