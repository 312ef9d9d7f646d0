import numpy as np
import pytest

from compopt import prox as p


@pytest.mark.parametrize("size", [1, 7, 8, 1031, 5000])
@pytest.mark.parametrize(("l1", "l2"), [(0.3, 0), (0, 0.7), (0.3, 0.7)])
def test_the_elastic_nets_compiled_sums_match_their_formulas(l1, l2, size):
    v = np.random.default_rng(size).normal(size=2 * size)[::2] + 3
    prox = p.ElasticNet(l1, l2, weights=2.0)
    assert prox(v) == pytest.approx(2 * (l1 * np.abs(v).sum() + l2 * v @ v / 2), rel=1e-13)
    excess = np.maximum(np.abs(v) - 2 * l1, 0)
    assert prox.conjugate(v) == pytest.approx(excess @ excess / (4 * l2) if l2 else np.inf, rel=1e-13)
    assert prox.dual_scale(v) == pytest.approx(2 * l1 / np.abs(v).max() or 1, rel=1e-13)
    v[-1] = np.nan
    assert np.isnan(prox(v)) and prox.conjugate(v) == np.inf


def test_a_number_is_no_point_for_weights():
    with pytest.raises(ValueError, match="vector or a matrix"):
        p.L1(1.0, weights=[1.0, 2.0])(2.0)
