"""`check_prox` on `scalar_step` and `tangent`."""

import numpy as np
import pytest

from compopt.testing import check_prox
from tests.testing.separable import LogSum, Net

STRENGTHS = np.linspace(0.2, 1, 5)


@pytest.mark.parametrize("shape", [(5,), (5, 3)])
@pytest.mark.parametrize("prox", [Net(STRENGTHS, 0.3), LogSum(STRENGTHS)])
def test_correct_methods_pass(prox, shape):
    assert check_prox(prox, shape) is None


@pytest.mark.parametrize(
    "wrong",
    [
        lambda self, z, step, feature: Net.scalar_step(self, z, step, 0),
        lambda self, z, step, feature: Net.scalar_step(self, z, 1.0, feature),
        lambda self, z, step, feature: abs(Net.scalar_step(self, z, step, feature)),
        lambda self, z, step, feature: None if z else 0.0,
    ],
)
def test_a_wrong_scalar_step_is_found(wrong):
    with pytest.raises(AssertionError, match="scalar_step differs from prox"):
        check_prox(type("Wrong", (Net,), {"scalar_step": wrong})(STRENGTHS), 5)


@pytest.mark.parametrize(
    ("wrong", "words"),
    [
        (lambda x, right: 0.98 * right, "from above"),
        (lambda x, right: 1.02 * right, "from above"),
        (lambda x, right: STRENGTHS, "from above"),
        (lambda x, right: np.where(x < 0, -right, right), "negative"),
        (lambda x, right: np.where(x == 0, 2 * right, right), "at zero"),
        (lambda x, right: right[:, None], "returns shape"),
    ],
)
def test_a_wrong_tangent_is_found(wrong, words):
    class Wrong(LogSum):
        def tangent(self, x):
            return wrong(x, super().tangent(x))

    with pytest.raises(AssertionError, match=words):
        check_prox(Wrong(STRENGTHS), 5)
