"""The losses of generalised linear models, against statsmodels, scikit-learn and many-digit arithmetic."""

import pickle
from decimal import Decimal, localcontext

import numpy as np
import pytest
import scipy.sparse
import statsmodels.api as sm
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import expit
from sklearn.linear_model import TweedieRegressor

from compopt import ConvergenceWarning, LinearProblem, solve
from compopt.loss import Binomial, Gamma, NegativeBinomial, Poisson, Tweedie
from compopt.testing import check_loss

LOSSES = [Binomial(), Gamma(), Tweedie(), Tweedie(1.1), Tweedie(1.9), NegativeBinomial(), NegativeBinomial(7)]
every_loss = pytest.mark.parametrize("loss", LOSSES, ids=repr)
both_storages = pytest.mark.parametrize("storage", [np.asarray, scipy.sparse.csr_array])


def family(loss):
    if isinstance(loss, Tweedie):
        return sm.families.Tweedie(var_power=loss.power)
    if isinstance(loss, NegativeBinomial):
        return sm.families.NegativeBinomial(alpha=1 / loss.theta)
    return sm.families.Gamma(sm.families.links.Log()) if isinstance(loss, Gamma) else sm.families.Binomial()


def sample(loss, z, rng):
    if isinstance(loss, Binomial):
        return rng.binomial(5, expit(z)) / 5
    amounts = rng.gamma(2, np.exp(z) / 2)
    return amounts if isinstance(loss, Gamma) else rng.poisson(amounts).astype(float)


def by_statsmodels(loss, X, y, weights):
    return sm.GLM(y, sm.add_constant(X), family(loss), var_weights=weights).fit(tol=1e-10).params


def by_scikit_learn(loss, X, y, weights):
    power = 2 if isinstance(loss, Gamma) else loss.power
    model = TweedieRegressor(power=power, alpha=0, solver="newton-cholesky", tol=1e-10).fit(X, y, weights)
    return np.append(model.intercept_, model.coef_)


def agrees(oracle, loss, X, y, storage):
    weights = np.random.default_rng(0).uniform(0.2, 3, len(y))
    margins = sm.add_constant(X) @ oracle(loss, X, y, weights)
    best = np.average(loss.value(margins, y), weights=weights)
    result = solve(LinearProblem(storage(X), y, loss, intercept=True, sample_weight=weights), seed=0)
    assert result.converged
    assert -1e-10 * abs(best) <= result.objective - best <= result.gap <= 1e-6 * abs(best)
    errors = loss.predict(X @ result.x + result.intercept) / family(loss).link.inverse(margins) - 1
    assert np.abs(errors).mean() < 3e-3


@every_loss
@both_storages
def test_random_data(loss, storage):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((300, 6)) * (rng.random((300, 6)) < 0.5)
    y = sample(loss, 0.5 + X @ rng.uniform(-0.7, 0.7, 6), rng)
    agrees(by_statsmodels, loss, X * np.logspace(-2, 3, 6), y, storage)


@both_storages
@pytest.mark.parametrize(
    ("loss", "name"),
    [(Gamma(), "diamonds"), (Tweedie(), "diamonds")]
    + [(loss, "randhie_visits") for loss in (Tweedie(1.3), NegativeBinomial(0.8), Binomial())],
    ids=str,
)
def test_unscaled_real_data(loss, name, storage, data_folder):
    with np.load(data_folder / f"{name}.npz") as file:
        X, y = file["X"][::5].astype(float), file["y"][::5].astype(float)
    oracle = by_scikit_learn if name == "diamonds" else by_statsmodels  # whose undamped steps diverge there
    agrees(oracle, loss, X, np.minimum(y, 10) / 10 if isinstance(loss, Binomial) else y, storage)


@pytest.mark.parametrize("loss", [*LOSSES, Tweedie(1.001), Tweedie(1.999), NegativeBinomial(1e-3)], ids=repr)
def test_all_methods_describe_one_function(loss):
    rng = np.random.default_rng(0)
    check_loss(loss, sample(loss, rng.normal(0, 2, 150), rng))
    twin = pickle.loads(pickle.dumps(loss))
    assert repr(twin) == repr(loss)
    assert_array_equal(twin.value([0.3], [0.5]), loss.value([0.3], [0.5]))


def exact_value(loss, z, y):
    if isinstance(loss, Tweedie):
        p = Decimal(loss.power)
        return ((2 - p) * z).exp() / (2 - p) - y * ((1 - p) * z).exp() / (1 - p)
    if isinstance(loss, NegativeBinomial):
        return (y + Decimal(loss.theta)) * (Decimal(loss.theta) + z.exp()).ln() - y * z
    if isinstance(loss, Binomial):
        return (1 + z.exp()).ln() - y * z
    return y * (-z).exp() + z if isinstance(loss, Gamma) else z.exp() - y * z


@pytest.mark.parametrize("loss", [*LOSSES, Poisson()], ids=repr)
@pytest.mark.parametrize("distance", [1e-6, -1e-3, 2])
def test_the_gap_keeps_its_digits(loss, distance):
    # At s = derivative(w), the gap is the height of the loss above its tangent at w.
    y = np.array([0, 0.3, 1] if isinstance(loss, Binomial) else [1e-3, 4, 1e15])
    w = np.log(y + 0.5) + 0.1
    z, s = w + distance, loss.derivative(w, y)
    with localcontext(prec=90):
        expected, h = [], Decimal("1e-30")
        for at, touch, target in zip(*(map(Decimal, each) for each in (z, w, y)), strict=True):
            here, there, beside = (exact_value(loss, one, target) for one in (at, touch, touch + h))
            expected.append(float(here - there - (beside - there) / h * (at - touch)))
    assert_allclose(loss.duality_gap(z, y, s), expected, rtol=1e-6)


@every_loss
def test_the_gap_is_the_sum_of_its_terms(loss):
    rng = np.random.default_rng(0)
    z, s = rng.normal(0, 2, (2, 200))
    y = sample(loss, z, rng)
    expected = loss.value(z, y) + loss.conjugate(s, y) - s * z
    assert np.isinf(expected).any() and np.isfinite(expected).any()
    assert_allclose(loss.duality_gap(z, y, s), expected, rtol=1e-9, atol=1e-12)


@pytest.mark.parametrize("loss", [Binomial(), Tweedie(), NegativeBinomial(3)], ids=repr)
def test_a_level_with_only_zeros_has_no_minimiser(loss):
    rng = np.random.default_rng(0)
    X = np.column_stack([rng.standard_normal(100), np.arange(100) < 10])
    y = sample(loss, X[:, 0] / 2, rng) * (1 - X[:, 1])
    with pytest.warns(ConvergenceWarning):
        result = solve(LinearProblem(X, y, loss, intercept=True), seed=0)
    assert (result.status, result.options["unbounded_columns"]) == ("no_minimiser", [1])
    assert loss.separates(-np.ones(2), np.zeros(2))
    assert not loss.separates(-np.ones(2), np.array([0, 0.5]))


@pytest.mark.parametrize(
    ("loss", "y", "message"),
    [
        ("logistic", [0, 1, 0.25], r"y\[2\] is 0.25.*loss='binomial'"),
        ("squared_hinge", [3, 1.5, 0], r"y\[1\] is 1.5.*loss='squared'"),
        ("logistic", ["b", "c", "b", "a"], r"loss='multinomial'.*y\[3\], which is a"),
        ("binomial", [1, -1, 1], r"y\[1\] is -1\. .*loss='logistic'"),
        ("binomial", [0, 1 + 1e-9, 4], r"y\[1\] is 1.000000001.*loss='poisson'.*sample_weight"),
        ("gamma", [2, 0, 1], r"y\[1\] is 0\. .*loss='tweedie'"),
        ("gamma", [2, 0, -1], r"y\[1\] is 0\. .*loss='squared'"),
        *[
            (name, [2, 0, -1], r"y\[2\] is -1.*'squared'")
            for name in ("poisson", "tweedie", "negative_binomial")
        ],
    ],
)
def test_a_target_outside_the_domain_names_its_row_and_a_loss(loss, y, message):
    with pytest.raises(ValueError, match=message):
        LinearProblem(np.ones((len(y), 1)), np.array(y), loss)


def test_parameters():
    for power in (0, 1, 2, 3):
        with pytest.raises(ValueError, match="strictly between 1 and 2"):
            Tweedie(power)
    with pytest.raises(ValueError, match="theta must be finite and positive"):
        NegativeBinomial(0)
    for loss, name in [(Tweedie(1.25), "power"), (NegativeBinomial(1.25), "theta")]:
        assert repr(loss) == f"{type(loss).__name__}({name}=1.25)"
        with pytest.raises(AttributeError):
            setattr(loss, name, 1.5)
