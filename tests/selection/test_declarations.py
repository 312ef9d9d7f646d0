import numpy as np
import pytest

import compopt
from compopt import LinearProblem, prox

RNG = np.random.default_rng(0)
X = RNG.standard_normal((50, 8))
Y = X[:, 0] + RNG.standard_normal(50)


@pytest.mark.parametrize("strength", [0.1, 10.0])
@pytest.mark.parametrize("kind", [prox.L1, prox.MCP, prox.L2, prox.GroupLasso])
def test_the_default_path_of_an_empty_subclass_is_that_of_its_base(kind, strength):
    groups = [[[0, 1, 2], [3, 4], [5, 6, 7]]] if kind is prox.GroupLasso else []
    found, expected = (
        compopt.path(LinearProblem(X, Y, "squared", each(strength, *groups)), n_strengths=4).results
        for each in (type("Empty", (kind,), {}), kind)
    )
    assert [one.objective for one in found] == pytest.approx([one.objective for one in expected])


def test_a_subclass_that_leaves_a_wrong_derivative_is_not_called_stationary():
    class Double(prox.MCP):
        def __call__(self, x):
            return 2 * super().__call__(x)

        def prox(self, z, step):
            return super().prox(z, 2 * step)

    with pytest.warns(compopt.ConvergenceWarning):
        result = compopt.solve(LinearProblem(X, Y, "squared", Double(0.3, gamma=10)), "coordinate")
    assert result.status == "stalled"


def test_a_tangent_of_the_wrong_shape_is_named():
    short = type("Short", (prox.MCP,), {"tangent": lambda self, x: np.ones(2)})
    with pytest.raises(ValueError, match="tangent must have the shape of x"):
        compopt.solve(LinearProblem(X, Y, "squared", short(0.1)), "coordinate")
