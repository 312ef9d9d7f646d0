"""MCP and SCAD, against their published formulas and a search over a fine grid."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from compopt.prox import L1, MCP, SCAD
from compopt.testing._nonconvex import check_nonconvex_prox

every_prox = pytest.mark.parametrize("prox", [MCP(0.7), MCP(2, 1.1), SCAD(0.7), SCAD(1.5, 2.1)], ids=repr)


def formula(prox, x):
    t, s, g = np.abs(x), prox.strength, prox.gamma
    if isinstance(prox, MCP):
        return np.where(t <= g * s, s * t - t**2 / (2 * g), g * s**2 / 2)
    middle = (2 * g * s * t - t**2 - s**2) / (2 * (g - 1))
    return np.select([t <= s, t <= g * s], [s * t, middle], s**2 * (g + 1) / 2)


@every_prox
def test_value_and_derivative(prox):
    x = np.linspace(-5, 5, 42)
    assert prox(x.reshape(-1, 2)) == pytest.approx(formula(prox, x).sum(), rel=1e-14)
    slopes = (formula(prox, np.abs(x) + 1e-6) - formula(prox, np.abs(x) - 1e-6)) / 2e-6
    assert_allclose(prox.derivative(x), slopes, atol=1e-6)
    assert prox.derivative(0.0) == pytest.approx(prox.strength)


@every_prox
def test_no_point_of_a_grid_beats_the_prox(prox):
    z, grid, g = np.linspace(-12, 12, 193), np.linspace(-12, 12, 4801)[:, None], prox.gamma
    edges = [edge * nudge for edge in (g - 1, g, g + 1) for nudge in (1 - 1e-15, 1, 1 + 1e-15)]
    for step in [0.01, 1, g - 0.5, g + 0.5, 30, *edges, np.geomspace(30, 0.1, len(z))]:
        x = prox.prox(z, step)
        best = (step * formula(prox, grid) + (grid - z) ** 2 / 2).min(axis=0)
        assert (step * formula(prox, x) + (x - z) ** 2 / 2 <= best + 1e-12).all()


@every_prox
@pytest.mark.parametrize("shape", [(6,), (4, 2)])
def test_all_methods_describe_one_function(prox, shape):
    check_nonconvex_prox(prox, shape, np.random.default_rng(0))


@pytest.mark.parametrize(
    ("methods", "fault"),
    [
        ({"prox": lambda self, z, step: MCP.prox(self, z, np.minimum(step, 2.9))}, "global minimiser"),
        ({"conjugate": lambda self, v: 0.0}, "conjugate is below"),
        ({"entry_scores": lambda self, g: 3 * np.abs(g)}, "stays at zero"),
        ({"entry_scores": lambda self, g: np.abs(g) / 3}, "leaves zero"),
        ({"restrict": lambda self, features: MCP(2)}, "restrict changes"),
    ],
)
def test_the_check_finds_faults(methods, fault):
    with pytest.raises(AssertionError, match=fault):
        check_nonconvex_prox(type("Faulty", (MCP,), methods)(1), (6,), np.random.default_rng(0))


@pytest.mark.parametrize("kind", [MCP, SCAD])
@pytest.mark.parametrize("step", [0, 1, 50])
def test_extremes(kind, step):
    z = np.array([np.nan, np.inf, -np.inf, 1e300, -1e-300, 2])
    assert_array_equal(kind(0).prox(z, step), z)
    assert_array_equal(kind(1).prox(z, step)[:4], z[:4])
    assert_allclose(kind(1, 1e15).prox([3, -70], step), L1(1).prox([3, -70], step), atol=1e-9)


@pytest.mark.parametrize(("kind", "least"), [(MCP, 1), (SCAD, 2)])
def test_parameters(kind, least):
    prox = pickle.loads(pickle.dumps(kind(0.5, 4).scaled(3)))
    assert repr(prox) == f"{kind.__name__}(strength=1.5, gamma=4.0)"
    assert prox([2.0]) == pytest.approx(formula(prox, 2.0))
    assert (prox.convex, L1(1).convex, prox.conjugate(np.ones(2))) == (False, True, np.inf)
    with pytest.raises(ValueError, match=f"gamma must be above {least}"):
        kind(1, least)
    with pytest.raises(AttributeError):
        prox.gamma = 5
