"""The proxes that couple features: exact references, thresholds and bad arguments."""

import itertools
import pickle
from decimal import Decimal, localcontext
from fractions import Fraction

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import isotonic_regression

from compopt.prox import (
    GroupLasso,
    L1Ball,
    L2Ball,
    NuclearNorm,
    Simplex,
    Slope,
    SparseGroupLasso,
    TotalVariation,
)


def uneven_cases(count, longest=12):
    """Points with steps between 1e-12 and 1e12, and a strength of any size."""
    rng = np.random.default_rng(0)
    for case in range(count):
        d = rng.integers(1, longest)
        z = rng.standard_normal(d) if case % 3 else rng.integers(-2, 3, d).astype(float)
        exponents = rng.uniform(-12, 12, d) if case % 2 else rng.choice([-12.0, 0, 12], d)
        yield z, 10**exponents, 10 ** rng.uniform(-13, 13)


def exact_total_variation(z, steps, strength):
    """Follow the solution in rational arithmetic as the strength grows and neighbouring runs fuse."""
    runs = [(1 / Fraction(h), Fraction(v) / Fraction(h), 1) for v, h in zip(z, steps, strict=True)]
    signs = [0, *np.sign(np.diff(z)).astype(int).tolist(), 0]
    while True:
        lines = [
            (mass / weight, (signs[i + 1] - signs[i]) / weight) for i, (weight, mass, _) in enumerate(runs)
        ]
        meetings = [
            (0 if (a == b and da == db) or signs[i + 1] == 0 else (b - a) / (da - db), i)
            for i, ((a, da), (b, db)) in enumerate(itertools.pairwise(lines))
            if da != db or a == b or signs[i + 1] == 0
        ]
        when, i = min(meetings, default=(np.inf, 0))
        if when > strength:
            return np.repeat(
                [float(a + Fraction(strength) * da) for a, da in lines], [run[2] for run in runs]
            )
        runs[i : i + 2] = [tuple(map(sum, zip(*runs[i : i + 2], strict=True)))]
        del signs[i + 1]


def exact_simplex(z, steps, total):
    pairs = sorted(
        zip(map(Fraction, z), map(Fraction, steps), strict=True), key=lambda pair: -pair[0] / pair[1]
    )
    sums = [itertools.accumulate(column) for column in zip(*pairs, strict=True)]
    level = max((mass - Fraction(total)) / weight for mass, weight in zip(*sums, strict=True))
    return np.array([float(max(Fraction(v) - level * Fraction(h), 0)) for v, h in zip(z, steps, strict=True)])


def exact_shrinkage(z, steps, too_small):
    """z / (1 + μ steps) at the μ where `too_small(μ, its norm)` turns false, by bisection in 60 digits."""
    with localcontext(prec=60):
        low, high = Decimal("1e-60"), Decimal("1e60")
        for _ in range(70):
            mu = (low * high).sqrt()
            x = [Decimal(v) / (1 + mu * Decimal(h)) for v, h in zip(z, steps, strict=True)]
            low, high = (mu, high) if too_small(mu, sum(v * v for v in x).sqrt()) else (low, mu)
        return np.array(x, dtype=float)


def test_total_variation_is_exact_under_uneven_steps():
    for z, steps, strength in uneven_cases(200):
        expected = exact_total_variation(z, steps, strength)
        assert_allclose(TotalVariation(strength).prox(z, steps), expected, rtol=0, atol=1e-14)


def test_simplex_and_l1_ball_are_exact_under_uneven_steps():
    for z, steps, strength in uneven_cases(120):
        total = strength**0.2
        close = {"rtol": 0, "atol": 1e-14 * (1 + total)}
        assert_allclose(Simplex(total).prox(z, steps), exact_simplex(z, steps, total), **close)
        expected = z if np.abs(z).sum() <= total else np.sign(z) * exact_simplex(np.abs(z), steps, total)
        assert_allclose(L1Ball(total).prox(z, steps), expected, **close)


def test_l2_ball_and_groups_are_exact_under_uneven_steps():
    for z, steps, strength in uneven_cases(30):
        radius = strength**0.05
        expected = exact_shrinkage(z, steps, lambda mu, length, r=Decimal(radius): length > r)
        assert_allclose(L2Ball(radius).prox(z, steps), expected, rtol=0, atol=1e-13)
        expected = exact_shrinkage(z, steps, lambda mu, length, s=Decimal(strength): mu * length < s)
        assert_allclose(GroupLasso(strength, [range(len(z))]).prox(z, steps), expected, rtol=0, atol=1e-13)


@pytest.mark.parametrize("strength", [0.01, 1, 100, 1e300])
def test_total_variation_of_long_signals_meets_its_optimality_conditions(strength):
    noise = np.random.default_rng(0).standard_normal(3000)
    z = np.column_stack([noise, noise.cumsum(), np.linspace(0, 1, 3000) ** 2, np.arange(3000) % 2])
    x = TotalVariation(strength).prox(z, 1)
    dual, jumps = np.cumsum(x - z, axis=0), np.diff(x, axis=0)
    assert_allclose(dual[-1], 0, atol=1e-8)
    assert np.abs(dual).max() <= strength + 1e-8
    real = np.abs(jumps) > 1e-12
    assert_allclose(dual[:-1][real], strength * np.sign(jumps[real]), atol=1e-8)


@pytest.mark.parametrize("d", [1, 2, 7, 64, 1001])
@pytest.mark.parametrize("step", [0.1, 1, 2.5])
def test_slope_is_an_isotonic_regression(d, step):
    rng = np.random.default_rng(d)
    z, strengths = rng.standard_normal(d).round(2), np.sort(rng.uniform(0.3, 1, d))[::-1]
    order, expected = np.argsort(-np.abs(z)), np.empty(d)
    expected[order] = isotonic_regression(np.abs(z)[order] - step * strengths, increasing=False).x.clip(0)
    assert_allclose(Slope(strengths).prox(z, step), np.sign(z) * expected, atol=1e-14)


@pytest.mark.parametrize("shape", [(1, 1), (9, 1), (1, 9), (5, 5), (4, 11), (300, 7), (70, 60)])
def test_nuclear_norm_shrinks_the_singular_values(shape):
    z = np.random.default_rng(0).standard_normal(shape) * np.logspace(0, -10, shape[1])
    u, values, vt = np.linalg.svd(z, full_matrices=False)
    for threshold in (1e-9, np.median(values), 2 * values[0]):
        expected = u * (values - threshold).clip(0) @ vt
        assert_allclose(NuclearNorm(threshold).prox(z, 1), expected, rtol=0, atol=1e-13)


@pytest.mark.parametrize(
    ("prox", "z", "x"),
    [
        (GroupLasso(5, [[0, 1]]), [3, -4, 7], [0, 0, 7]),
        (SparseGroupLasso(1, 5, [[0, 1]]), [4, -5, 7], [0, 0, 7]),
        (Slope([3, 1]), [2, -2], [0, 0]),
        (NuclearNorm(5), [3, -4], [0, 0]),
        (TotalVariation(1), [0, 2], [1, 1]),
        (L1Ball(7), [3, -4], [3, -4]),
        (L1Ball(1), [3, -4], [0, -1]),
        (L1Ball(0), [3, -4], [0, 0]),
        (L2Ball(5), [3, -4], [3, -4]),
        (L2Ball(0), [3, -4], [0, 0]),
        (Simplex(), [3, 4], [0, 1]),
        (Simplex(), [1e300, 1e300, -1e300], [0.5, 0.5, 0]),
    ],
    ids=repr,
)
def test_exactly_on_the_threshold(prox, z, x):
    assert_array_equal(prox.prox(z, 1), x)
    if prox.scalable:
        assert_allclose(prox.prox(z, np.ones(len(z))), x, atol=1e-15)


def test_entry_scores_and_restriction_of_groups():
    prox = GroupLasso(2, [[4, 0], [2]])
    assert_allclose(prox.entry_scores(np.array([3.0, 0, 1, 9, 4])), [2.5, np.inf, 0.5, np.inf, 2.5])
    assert repr(prox.restrict(np.array([0, 3, 4]))) == "GroupLasso(strength=2.0, groups=[[2, 0]])"
    ungrouped = pickle.loads(pickle.dumps(prox.restrict(np.array([1, 3]))))
    assert_array_equal(ungrouped.prox([1, 2], 1), [1, 2])
    assert ungrouped([1, 2]) == 0


@pytest.mark.parametrize(
    ("make", "error", "message"),
    [
        (lambda: GroupLasso(1, [[0, 1], [1, 2, 1]]), ValueError, "feature 1 twice"),
        (lambda: GroupLasso(1, [[0, -1]]), ValueError, "index -1, which is out of range"),
        (lambda: GroupLasso(1, [[0, 3]]).prox(np.ones(3), 1), ValueError, "out of range for 3 features"),
        (lambda: GroupLasso(1, [[0, 3]])(np.ones(3)), ValueError, "out of range for 3 features"),
        (lambda: GroupLasso(1, [[0], []]), ValueError, r"groups\[1\] is empty"),
        (lambda: GroupLasso(1, []), ValueError, "groups is empty"),
        (lambda: GroupLasso(1, [0, 0, 1]), TypeError, r"groups\[0\] must be a list of integer"),
        (lambda: GroupLasso(1, [[0.5]]), TypeError, "integer"),
        (lambda: GroupLasso(1, [[True, False]]), TypeError, "integer"),
        (lambda: GroupLasso(1, 3), TypeError, "list of lists"),
        (lambda: GroupLasso(-1, [[0]]), ValueError, "strength"),
        (lambda: SparseGroupLasso(np.nan, 1, [[0]]), ValueError, "l1"),
        (lambda: L1Ball(-1), ValueError, "radius"),
        (lambda: L2Ball(np.inf), ValueError, "radius"),
        (lambda: L2Ball("1"), TypeError, "radius"),
        (lambda: Simplex(0), ValueError, "total"),
        (lambda: TotalVariation(-1), ValueError, "strength"),
        (lambda: NuclearNorm(None), TypeError, "strength"),
        (lambda: Slope([1, 2]), ValueError, "must not increase"),
        (lambda: Slope([1, -1]), ValueError, "non-negative"),
        (lambda: Slope([np.nan, 1]), ValueError, "finite"),
        (lambda: Slope(1.0), ValueError, "vector"),
        (lambda: Slope(["a"]), TypeError, "real numbers"),
        (lambda: Slope([2, 1]).prox(np.ones((2, 2)), 1), ValueError, "needs 4"),
    ],
)
def test_bad_arguments_are_named(make, error, message):
    with pytest.raises(error, match=message):
        make()


def test_parameters_cannot_be_changed():
    strengths = np.array([2.0, 1.0])
    slope, groups = Slope(strengths), GroupLasso(1, [[0, 1]])
    strengths[0] = 9
    groups.groups[0].append(2)
    assert slope.strengths.tolist() == [2, 1]
    assert groups.groups == [[0, 1]]
    with pytest.raises(ValueError, match="read-only"):
        slope.strengths[0] = 0
    for prox, name in [(groups, "strength"), (L1Ball(1), "radius"), (Simplex(), "total")]:
        with pytest.raises(AttributeError):
            setattr(prox, name, 2)
