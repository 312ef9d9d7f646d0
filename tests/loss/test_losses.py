"""One property suite over every loss, against formulas written with NumPy and SciPy."""

import copy
import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import logsumexp, softmax

from compopt.loss import Huber, Logistic, Multinomial, Poisson, SmoothHinge, SquaredHinge, compopt_losses

K = 4
FORMULAS = {
    "logistic": lambda z, y: np.logaddexp(0, -y * z),
    "squared": lambda z, y: (z - y) ** 2 / 2,
    "squared_hinge": lambda z, y: np.maximum(0, 1 - y * z) ** 2,
    "smooth_hinge": lambda z, y: np.where(y * z < 0, 0.5 - y * z, np.maximum(0, 1 - y * z) ** 2 / 2),
    "huber": lambda z, y: np.where(abs(z - y) <= 1, (z - y) ** 2 / 2, abs(z - y) - 0.5),
    "poisson": lambda z, y: np.exp(z) - y * z,
    "binomial": lambda z, y: y * np.logaddexp(0, -z) + (1 - y) * np.logaddexp(0, z),
    "gamma": lambda z, y: y * np.exp(-z) + z,
    "tweedie": lambda z, y: 2 * np.exp(z / 2) + 2 * y * np.exp(-z / 2),
    "negative_binomial": lambda z, y: y * np.logaddexp(0, -z) + np.logaddexp(0, z),
    "hinge": lambda z, y: np.maximum(1 - y * z, 0),
    "quantile": lambda z, y: np.abs(z - y) / 2,
    "multinomial": lambda z, y: logsumexp(z - z[np.arange(len(z)), y.astype(int), None], axis=1),
}
TARGETS = {
    "squared": st.floats(-10, 10),
    "huber": st.floats(-10, 10),
    "poisson": st.integers(0, 50),
    "binomial": st.floats(0, 1),
    "gamma": st.floats(0.01, 50),
    "tweedie": st.just(0) | st.floats(0, 50),
    "negative_binomial": st.integers(0, 50),
    "multinomial": st.integers(0, K - 1),
}
# The margins between which an exponential stays finite.
FINITE = {"poisson": (-np.inf, 600), "gamma": (-600, np.inf), "tweedie": (-600, 600)}
SMOOTH = [name for name, kind in compopt_losses().items() if kind.smooth]
every_loss = pytest.mark.parametrize("name", compopt_losses())


def draw(data, name, bound):
    margins = st.floats(*np.clip([-bound, bound], *FINITE.get(name, (-np.inf, np.inf))).tolist())
    z = data.draw(arrays(float, (3, K) if name == "multinomial" else 3, elements=margins))
    y = data.draw(arrays(float, 3, elements=TARGETS.get(name, st.sampled_from([-1, 1]))))
    n = data.draw(st.sampled_from([1, 3, 70]))  # 70 rows fill a vector loop, and leave a tail
    return compopt_losses()[name](), np.resize(z, (n, *z.shape[1:])), np.resize(y, n)


def row_sums(a):
    return a.reshape(len(a), -1).sum(axis=1)


@every_loss
@settings(max_examples=20)
@given(st.data(), st.sampled_from([3, 1e4]))
def test_value_is_the_formula(name, data, bound):
    loss, z, y = draw(data, name, bound)
    assert_allclose(loss.value(z, y), FORMULAS[name](z, y), rtol=1e-13, atol=1e-13)


@pytest.mark.parametrize("name", SMOOTH)
@settings(max_examples=20)
@given(st.data(), st.sampled_from([3, 1e4]))
def test_derivative_is_the_slope_of_the_value(name, data, bound):
    loss, z, y = draw(data, name, bound)
    move = 1e-5 * np.random.default_rng(0).uniform(-1, 1, z.shape)
    change = (loss.value(z + move, y) - loss.value(z - move, y)) / 2
    error = np.abs(change - row_sums(loss.derivative(z, y) * move))
    assert (error <= 1e-10 + 1e-12 * np.abs(loss.value(z, y))).all()


@pytest.mark.parametrize("name", sorted(set(SMOOTH) - {"multinomial"}))
@settings(max_examples=20)
@given(st.data(), st.sampled_from([3, 1e4]))
def test_curvature_lies_between_the_one_sided_slopes_of_the_derivative(name, data, bound):
    loss, z, y = draw(data, name, bound)
    sides = [(loss.derivative(z + h, y) - loss.derivative(z, y)) / h for h in (-1e-6, 1e-6)]
    curvature = loss.curvature(z, y)
    # Within 1e-6 of a kink one side is a mixture, but the other is still exact.
    assert (np.abs(sides - curvature).min(axis=0) <= 1e-5 * (1 + curvature)).all()
    assert loss.smoothness is None or (curvature <= loss.smoothness).all()


@every_loss
@settings(max_examples=20)
@given(st.data(), st.sampled_from([3, 50, 1e4]), st.floats(0, 1))
def test_fenchel_young(name, data, bound, t):
    loss, z, y = draw(data, name, bound)
    s, value = loss.derivative(z, y), loss.value(z, y)
    slack = 1e-12 * (1 + np.abs(value) + row_sums(np.abs(s * z)))
    assert (np.abs(value + loss.conjugate(s, y) - row_sums(s * z)) <= slack).all()
    shrunk = loss.conjugate(t * s, y)
    assert np.isfinite(shrunk).all()
    assert (value + shrunk >= t * row_sums(s * z) - slack).all()


@pytest.mark.parametrize(
    ("loss", "s", "y"),
    [
        (Logistic(), [0.01, -1.01], [1, 1]),
        (SquaredHinge(), [0.01, -0.01], [1, -1]),
        (SmoothHinge(), [0.01, -1.01, 1.01], [1, 1, -1]),
        (Huber(2), [2.01, -2.01], [0, 5]),
        (Poisson(), [-0.01, -3.01], [0, 3]),
        (Multinomial(), [[-0.5, 0.2, 0.2], [-0.1, 0.2, -0.1], [-1.2, 0.6, 0.6]], [0, 0, 0]),
    ],
)
def test_conjugate_is_infinite_outside_its_domain(loss, s, y):
    assert_array_equal(loss.conjugate(np.array(s), np.array(y, float)), np.inf)


@every_loss
def test_nan_is_passed_on(name):
    loss = compopt_losses()[name]()
    z = np.array([[0, np.nan, 1], [np.nan, 0, 1]]) if name == "multinomial" else np.full(2, np.nan)
    assert np.isnan(loss.value(z, np.ones(2))).all()
    assert np.isnan(loss.derivative(z, np.ones(2))).all()


@every_loss
@pytest.mark.parametrize("method", ["value", "derivative", "curvature"])
def test_wrong_shapes_are_refused(name, method):
    call = getattr(compopt_losses()[name](), method)
    for shape in [(3, 0), (3, 2, 2), (4,), *([(3,), (3, 1)] if name == "multinomial" else [(3, 2)])]:
        with pytest.raises(ValueError, match="shape"):
            call(np.zeros(shape), np.zeros(3))


@pytest.mark.parametrize("loss", [Huber(0.3), *(kind() for kind in compopt_losses().values())], ids=repr)
def test_copies_behave_alike(loss):
    z = np.arange(4.0).reshape(2, 2) if isinstance(loss, Multinomial) else np.array([-2, 0.5])
    for twin in (copy.deepcopy(loss), pickle.loads(pickle.dumps(loss))):
        assert repr(twin) == repr(loss)
        assert_array_equal(twin.value(z, [1, 1]), loss.value(z, [1, 1]))


def test_huber_delta():
    assert_allclose(Huber(2).value([1, 5], [0, 0]), [0.5, 8])
    with pytest.raises(ValueError, match="delta must be finite and positive"):
        Huber(0)
    with pytest.raises(AttributeError):
        Huber().delta = 2


def test_poisson():
    with pytest.raises(ValueError, match=r"y\[1\] is -2"):
        Poisson().encode(np.array([1, -2, 3]))
    assert Poisson().smoothness is None
    assert_allclose(Poisson().predict(np.log([2, 5])), [2, 5])
    assert Poisson().separates(-np.ones(2), np.zeros(2))
    assert not Poisson().separates(-np.ones(2), np.array([0, 1.0]))


@pytest.mark.parametrize("loss", [SquaredHinge(), SmoothHinge()], ids=repr)
def test_hinges_take_any_two_labels(loss):
    targets, classes = loss.encode(np.array(["b", "a", "b"]))
    assert targets.tolist() == [1, -1, 1]
    assert classes.tolist() == ["a", "b"]
    assert_array_equal(loss.predict(0.1 * targets), targets)


class TestMultinomial:
    def test_labels_and_predictions(self):
        loss = Multinomial()
        y, classes = loss.encode(np.array(["c", "a", "b", "a"]))
        assert y.tolist() == [2, 0, 1, 0]
        assert loss.n_outputs(classes) == 3
        z = 1e3 + np.eye(3)[[2, 0, 1, 0]]
        assert_array_equal(loss.predict(z), y)
        assert_allclose(loss.probabilities(z), softmax(z, axis=1))
        assert loss.separates(z, y)
        assert not loss.separates(0 * z, y)

    @pytest.mark.parametrize("target", [-1, 3, 0.5, 1e18, np.nan])
    @pytest.mark.parametrize("method", ["value", "derivative", "curvature", "conjugate", "separates"])
    def test_bad_targets_are_refused(self, method, target):
        with pytest.raises(ValueError, match="class indices from 0 to 2"):
            getattr(Multinomial(), method)(np.zeros((2, 3)), np.array([0, target]))

    def test_a_confident_row_keeps_its_digits(self):
        loss, z, y, tiny = Multinomial(), np.array([[0, 100.0, 0]]), np.ones(1), np.exp(-100)
        assert_allclose(loss.value(z, y), 2 * tiny, rtol=1e-14)
        assert_allclose(loss.derivative(z, y), [[tiny, -2 * tiny, tiny]], rtol=1e-14)
        assert_allclose(loss.conjugate(loss.derivative(z, y), y), -202 * tiny, rtol=1e-14)

    @given(st.data(), st.sampled_from([1, 30]))
    def test_curvature_bounds_the_hessian_within_a_factor_of_two(self, data, bound):
        loss, z, y = draw(data, "multinomial", bound)
        norms = np.array([np.linalg.norm(np.diag(p) - np.outer(p, p), 2) for p in softmax(z, axis=1)])
        assert (norms <= loss.curvature(z, y) + 1e-14).all()
        assert (loss.curvature(z, y) <= 2 * norms + 1e-14).all()
