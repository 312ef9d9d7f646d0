import cvxpy as cp
import numpy as np
import pytest

from compopt import Run
from compopt.curvature._full_metric import full_metric
from tests.prox_cases import NAMES, D, build, minimise


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("rank", [D + 1, D - 2])
def test_a_step_minimises_its_model(name, rank):
    rng = np.random.default_rng(rank)
    prox, model = build(name, 0.3)
    root, centres = rng.standard_normal((rank, D + 1)), rng.standard_normal(D)
    centring = np.eye(D + 1)
    centring[-1, :-1] = centres
    point = np.append(prox.prox(rng.standard_normal(D), 0.1), 0.5)
    slope = centring.T @ root.T @ rng.standard_normal(rank)  # in the matrix's range, so the model is bounded
    end = full_metric(root.T @ root, centres, prox, (D,), Run()).descend(prox, (D,), point, slope, 1.0)

    x, c = cp.Variable((D, 1)), cp.Variable(1)
    move = cp.hstack([x[:, 0], c]) - point
    least = minimise(slope @ move + cp.sum_squares(root @ centring @ move) / 2, model, x)
    reached = slope @ (end - point) + np.sum((root @ centring @ (end - point)) ** 2) / 2 + prox(end[:D])
    assert reached - least <= 1e-3 * (prox(point[:D]) - least)
