"""One property suite over every prox."""

import contextlib
import copy
import pickle

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from numpy.testing import assert_allclose, assert_array_equal

from compopt import prox as p
from tests.prox_cases import NAMES, D, build, minimise

pytestmark = pytest.mark.parametrize("name", NAMES)
CONSTRAINTS = {
    "box",
    "non_negative",
    "l1_ball",
    "l2_ball",
    "simplex",
    "bounded_elastic_net",
    "non_negative_groups",
}
WITHOUT_GAP = {"non_negative", "total_variation", "some_groups", "weighted_groups"}
# Round numbers give ties, and entries exactly on a threshold.
entries = st.sampled_from([0, 0.5, -0.5, 1, -1, 2]) | st.floats(-1e4, 1e4).map(lambda x: round(x, 9))


def shaped(k):
    return (D,) if k == 1 else (D, k)


@pytest.mark.parametrize("k", [1, 3])
def test_agrees_with_cvxpy(name, k):
    rng = np.random.default_rng(k)
    prox, model = build(name, 0.5, k)
    z = rng.standard_normal((D, k))
    for step in [0.8, rng.uniform(0.1, 3, D)][: 1 + prox.scalable]:
        x, h = cp.Variable((D, k)), np.reshape(step, (-1, 1))
        best = minimise(cp.sum_squares(cp.multiply(h**-0.5, x - z)) / 2, model, x)
        ours = prox.prox(z.reshape(shaped(k)), step)
        assert_allclose(ours.reshape(D, k), x.value, atol=2e-4)
        assert prox(ours) + ((ours.reshape(D, k) - z) ** 2 / h).sum() / 2 == pytest.approx(best, rel=1e-7)


@settings(max_examples=15)
@given(arrays(float, (2, D, 2), elements=entries), st.sampled_from([0.5, 1, 1e-3, 1e3]), st.integers(1, 2))
def test_optimal_and_firmly_non_expansive(name, pair, step, k):
    prox, _ = build(name, 1.0, k)
    z, other = pair[:, :, :k].reshape(2, *shaped(k))
    x, rival = prox.prox(z, step), prox.prox(other, step)
    slack = 1e-12 * (1 + np.vdot(pair, pair))
    assert step * (prox(rival) - prox(x)) >= np.vdot(z - x, rival - x) - slack
    assert np.vdot(x - rival, x - rival) <= np.vdot(x - rival, z - other) + slack


def test_strength_zero_and_the_origin(name):
    z = np.random.default_rng(0).standard_normal(D)
    weightless, prox = build(name, 0.0)[0], build(name, 1.0)[0]
    expected = prox.prox(z, 0) if name in CONSTRAINTS else z
    for step in [1.0, np.arange(1.0, D + 1)][: 1 + (prox.scalable and name not in CONSTRAINTS)]:
        assert_allclose(weightless.prox(z, step), expected, rtol=1e-15)
    assert weightless(expected) == 0
    assert_array_equal(prox.prox(np.zeros(D), 1), 2 / D if name == "simplex" else 0)


@pytest.mark.parametrize("size", [1e-300, 1e-20, 1e8, 1e17, 1e150, 1e300])
def test_output_is_in_the_domain_at_any_size(name, size):
    rng = np.random.default_rng(0)
    prox = build(name, 1.0, 2)[0]
    for z in size * rng.standard_normal((D, 2)), size * (1 + 1e-15 * rng.standard_normal((D, 2))):
        for step in [1.0, 10 ** rng.uniform(-12, 12, D)][: 1 + prox.scalable]:
            x = prox.prox(z, step)
            assert np.isfinite(x).all()
            if name in CONSTRAINTS - {"bounded_elastic_net", "non_negative_groups"}:
                assert prox(x) == 0
                assert prox(-2 - np.abs(x)) == np.inf


@pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf])
def test_a_non_finite_entry_is_not_hidden(name, bad):
    prox = build(name, 1.0, 2)[0]
    for at in range(D):
        z = np.ones((D, 2))
        z[at, at % 2] = bad
        for step in [1.0, np.arange(1.0, D + 1)][: 1 + prox.scalable]:
            x = prox.prox(z, step)
            clipped = isinstance(prox, p.ElasticNet | p.GroupLasso) and name in CONSTRAINTS and np.isinf(bad)
            assert clipped or not np.isfinite(x).all()


def test_the_scaled_dual_point_has_a_finite_conjugate(name):
    rng = np.random.default_rng(0)
    for _ in range(50):
        prox = build(name, 10 ** rng.uniform(-8, 2), 2)[0]
        v = 10 ** rng.uniform(-8, 8) * rng.standard_normal((D, 2))
        assert np.isfinite(prox.conjugate(prox.dual_scale(v) * v)) == (name not in WITHOUT_GAP)


def test_scaled_is_the_penalty_at_another_strength(name):
    prox, z = build(name, 0.5)[0], np.arange(D) - 3.0
    if name in ("l1_ball", "l2_ball", "simplex"):
        assert prox.scaled(2) is None
        return
    for factor in (0, 3):
        assert_allclose(prox.scaled(factor).prox(z, 1), build(name, 0.5 * factor)[0].prox(z, 1), atol=1e-14)
    assert_array_equal(prox.prox(z, 1), build(name, 0.5)[0].prox(z, 1))
    with pytest.raises(ValueError, match="factor"):
        prox.scaled(-1)


def test_copies_behave_alike(name):
    prox, z = build(name, 0.3)[0], np.arange(D) - 3.0
    for twin in (copy.deepcopy(prox), pickle.loads(pickle.dumps(prox))):
        assert type(twin) is type(prox)
        assert repr(twin) == repr(prox)
        assert repr(twin).startswith(type(prox).__name__ + "(")
        assert_array_equal(twin.prox(z, 1), prox.prox(z, 1))


def test_a_shape_with_no_length_is_refused_or_ignored(name):
    prox = build(name, 1.0)[0]
    for call in (lambda: prox(2.0), lambda: prox.conjugate(2.0), lambda: prox.check_shape(())):
        with contextlib.suppress(ValueError):
            assert not np.ndim(call())
