"""check_loss keeps to a loss's domain, or says which targets it used."""

import numpy as np
import pytest

import compopt
from compopt.testing import check_loss


class Weighted(compopt.Loss):
    """y z²/2, which is convex only for y ≥ 0."""

    def value(self, z, y):
        return y * z**2 / 2

    def derivative(self, z, y):
        return y * z


@pytest.mark.parametrize(
    "inside",
    [lambda y: y >= 0, lambda y: y > 0, lambda y: (y >= 0) & (y <= 1), lambda y: (y > 0) & (y < 1)],
    ids=["y≥0", "y>0", "[0,1]", "(0,1)"],
)
def test_targets_come_from_the_domain(inside):
    class Guarded(Weighted):
        def encode(self, y):
            if not np.all(inside(y)):
                raise ValueError("outside the domain")
            return super().encode(y)

    check_loss(Guarded())


def test_a_failure_names_the_targets_that_were_assumed():
    with pytest.raises(AssertionError, match=r"not convex.*targets were \[-1.0, 1.0\]: pass y"):
        check_loss(Weighted())
    check_loss(Weighted(), y=[0.5, 2])
