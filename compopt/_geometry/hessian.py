"""The Hessian of a linear model on some of its rows, with the columns centred under an intercept."""

import itertools
import math

import numpy as np

from compopt._kernels import products
from compopt._kernels.gram import gram
from compopt.problem._linear import LinearProblem
from compopt.problem._metric import DiagonalMetric
from compopt.problem._records import Snapshot
from compopt.prox import ElasticNet
from compopt.run import Run
from compopt.typing import Floats, Indices


def hessian(
    problem: LinearProblem,
    snapshot: Snapshot,
    rows: Indices,
    importance: Floats | None,
    shares: Floats,
    run: Run,
) -> Floats:
    """Σ_i shares_i a_i a_iᵀ over `rows`; for k > 1, with each row's k × k Hessian in place of its share."""
    design, k = problem._design, problem._k
    size = problem.size // k

    def positive_part(factors: Floats) -> Floats:
        used = factors > 0
        if not (count := np.count_nonzero(used)):
            return np.zeros((size, size))
        run.passes += count / problem.n_samples
        chosen = (rows, np.ascontiguousarray(factors)) if count == len(rows) else (rows[used], factors[used])
        return gram(design.rows, *chosen, design.means, run.n_threads)

    if k == 1:
        matrix = positive_part(shares)
    else:
        blocks = np.empty((size, k, size, k))
        outputs = _output_hessians(problem, snapshot, rows, importance, shares, run)
        for a, b in itertools.combinations_with_replacement(range(k), 2):
            block = positive_part(outputs[:, a, b]) - positive_part(-outputs[:, a, b])
            blocks[:, a, :, b] = blocks[:, b, :, a] = block
        matrix = blocks.reshape(size * k, size * k)
    if problem.has_intercept:
        floor = design.centring_errors.repeat(k) * shares.sum()
        matrix.flat[:: len(matrix) + 1] = np.maximum(matrix.diagonal(), 0) + floor
    return matrix


def _output_hessians(
    problem: LinearProblem,
    snapshot: Snapshot,
    rows: Indices,
    importance: Floats | None,
    shares: Floats,
    run: Run,
) -> Floats:
    """Each row's k × k Hessian of the loss, by central differences, weighted and damped like `shares`."""
    assert snapshot.curvatures is not None and snapshot.derivatives is not None
    loss, identity = problem.loss, np.eye(problem._k)
    z, y = problem.margins(snapshot.point, run, rows), problem._y[rows]
    slopes = [loss.derivative(z + shift, y) - loss.derivative(z - shift, y) for shift in 1e-4 * identity]
    hessians = np.stack(slopes, axis=1) / 2e-4
    weights = problem._design.weighted(np.ones(problem.n_samples))[rows] / len(rows)
    weights *= 1.0 if importance is None else importance
    # The differences are good to about 1e-8, and a sum of them must stay positive definite.
    rounding = 1e-11 * np.abs(snapshot.derivatives[rows]).max(axis=1)
    lift = shares * (1 + 1e-7) + weights * (rounding - snapshot.curvatures[rows])
    symmetric = (hessians + hessians.swapaxes(1, 2)) / 2
    return weights[:, None, None] * symmetric + lift[:, None, None] * identity


def decrease_on_face(
    problem: LinearProblem, snapshot: Snapshot, metric: DiagonalMetric, bends: Floats, run: Run
) -> float:
    """How far conjugate gradients can lower the second-order model, moving no coordinate that is on a kink.

    It needs only products with the Hessian, and finds a flat valley within a few tens of them.
    """
    prox, k, x = problem.prox, problem._k, snapshot.point
    assert isinstance(prox, ElasticNet)
    weights, lower, upper = prox._entries(problem.shape, problem.size)
    ridge = prox.l2 * weights
    slope = metric.centred_slope(snapshot.gradient) + weights * (prox.l1 * np.sign(x) + prox.l2 * x)
    scales = metric.flat_scales(problem.shape, problem.size)
    scales *= ((x != 0) | (prox.l1 * weights == 0)) & (lower < x) & (x < upper)

    def curve(move: Floats) -> Floats:
        plain = move.reshape(-1, k).copy()
        if metric.centres is not None:
            plain[-1] -= metric.centres @ plain[:-1]
        factors = problem.margins(plain.ravel(), run) * (bends / problem.n_samples)[:, None]
        product = products.multiply_transposed(problem._design.rows, factors, run.n_threads)
        run.passes += 1
        return metric.centred_slope(np.append(product, factors.sum(axis=0))[: problem.size]) + ridge * move

    direction, decrease = -scales * slope, 0.0
    first = size = float(slope @ (scales * slope))
    for _ in range(30):
        if not size > 1e-10 * first or run.expired():
            break
        turned = curve(direction)
        if not (curvature := float(direction @ turned)) > 0:
            break
        decrease += size**2 / (2 * curvature)
        slope += size / curvature * turned
        size, before = float(slope @ (scales * slope)), size
        direction = size / before * direction - scales * slope
    return math.inf if run.cut_short else decrease
