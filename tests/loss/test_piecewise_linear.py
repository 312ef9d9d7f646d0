"""The hinge and the quantile loss, against scikit-learn's metrics."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.metrics import hinge_loss, mean_pinball_loss

from compopt.loss import Hinge, Quantile, compopt_losses

Z, Y = np.tile(np.arange(-3, 3.5, 0.5), 2), np.repeat([-1.0, 1.0], 13)  # with both kinks
every_loss = pytest.mark.parametrize("loss", [Hinge(), Quantile(), Quantile(0.9)], ids=repr)


def test_values():
    assert Hinge().value(Z, Y).mean() == pytest.approx(hinge_loss(Y, Z))
    assert Quantile(0.9).value(Z, Y + 1).mean() == pytest.approx(mean_pinball_loss(Y + 1, Z, alpha=0.9))


@every_loss
def test_the_derivative_is_a_subgradient(loss):
    for move in (-5, -0.01, 0.01, 5):
        assert (loss.value(Z + move, Y) >= loss.value(Z, Y) + move * loss.derivative(Z, Y) - 1e-14).all()
    assert_array_equal(loss.duality_gap(Z, Y, loss.derivative(Z, Y)), 0)
    assert_array_equal(loss.curvature(Z, Y), 0)


@every_loss
@pytest.mark.parametrize("slope", [-1.1, -1, -0.7, -0.3, 0, 0.05, 0.5, 1, 1.1])
def test_the_conjugate_is_a_supremum(loss, slope):
    s = np.full(len(Y), float(slope))
    best = np.max([s * z - loss.value(np.full(len(Y), z), Y) for z in (-1e4, -1, 1, 1e4)], axis=0)
    best[best > 100] = np.inf
    assert_allclose(loss.conjugate(s, Y), best, atol=1e-10)
    assert_allclose(loss.duality_gap(Z, Y, s), loss.value(Z, Y) + best - s * Z, atol=1e-10)


def test_the_gap_keeps_its_digits():
    y = np.array([1e15])
    assert_allclose(Quantile(0.25).duality_gap(y + 0.5, y, np.array([0.75 - 2.0**-40])), 2.0**-41, rtol=1e-14)


def test_only_these_two_are_not_smooth():
    assert {name for name, kind in compopt_losses().items() if not kind.smooth} == {"hinge", "quantile"}


def test_parameters_and_labels():
    assert repr(pickle.loads(pickle.dumps(Quantile(0.9)))) == "Quantile(level=0.9)"
    for level in (0, 1, 90):
        with pytest.raises(ValueError, match="strictly between 0 and 1"):
            Quantile(level)
    targets, _ = Hinge().encode(np.array(["b", "a"]))
    assert targets.tolist() == Hinge().predict([0.1, -3]).tolist() == [1, -1]
