"""What every problem on a matrix shares: the units and the names of its coefficients."""

import warnings
from collections.abc import Hashable
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from compopt._members import attribute
from compopt.errors import check_flag
from compopt.problem._base import Problem
from compopt.problem._coding import on_features
from compopt.problem._design import Design
from compopt.problem._term import DataTerm
from compopt.prox import Prox
from compopt.prox._by_name import for_columns
from compopt.prox._per_feature import Names, plain_names
from compopt.prox._scaled_bounds import ScaledBounds, as_stated, has_bounds_with_units
from compopt.prox._separable import is_elastic_net
from compopt.typing import Floats

#: The relative error of a coefficient that has been scaled and scaled back.
ROUND_TRIP = 1e-15


class DesignedProblem(Problem):
    """A matrix, a data term and a penalty. The matrix may be on a cluster."""

    _design: Design
    _term: DataTerm
    _standardize: bool | str = False
    #: Those of the columns, if X was a data frame.
    _names: Names | None = None

    @attribute
    def standardize(self) -> bool | str:
        """The option of that name."""
        return self._standardize

    @attribute
    def feature_names(self) -> list[Hashable] | None:
        """If X was a data frame, the name of each coefficient: that of its column, or "column=level"."""
        return None if self._names is None else plain_names(self._names)

    def _set_standardize(self, standardize: bool | str) -> None:
        if isinstance(standardize, str) and standardize != "penalty":
            raise TypeError(f"standardize must be True or False, or 'penalty', not {standardize!r}")
        self._standardize = (
            standardize if isinstance(standardize, str) else check_flag("standardize", standardize)
        )

    def _set_sizes(self, d: int, prox: Prox | str | None) -> None:
        k = self._term.n_outputs
        Problem.__init__(self, self.n_samples, (d, k) if k > 1 else (d,), prox, self.has_intercept)
        self._names = None

    def with_prox(self, prox: Prox | str | None) -> Self:
        other = super().with_prox(on_features(prox, self._names))
        other.prox = self._in_own_terms(other.prox)
        if not has_bounds_with_units(self.prox):
            other._warn_of_bounds()
        return other

    def _in_own_terms(self, prox: Prox) -> Prox:
        """The caller's R as a function of a flat point's coefficients."""
        prox, scales = as_stated(prox), self._design.scales
        prox = prox if self._names is None else for_columns(prox, self._names)
        if self._standardize != "penalty" or scales is None or not has_bounds_with_units(prox):
            return prox
        if not is_elastic_net(prox):
            raise ValueError(
                f"standardize='penalty' cannot rescale the bounds of {prox!r}, which has its own formula"
            )
        return ScaledBounds(prox, scales)

    def _warn_of_bounds(self) -> None:
        if self._standardize is True and has_bounds_with_units(self.prox):
            warnings.warn(
                "under standardize=True, bounds hold for each coefficient times its column's standard "
                "deviation. For bounds on the coefficients themselves, use standardize='penalty'.",
                stacklevel=3,
            )

    def join(self, x: ArrayLike, intercept: ArrayLike = 0.0, name: str = "x") -> Floats:
        point = super().join(x, intercept, name)
        if (scales := self._design.scales) is not None:
            self.coefficients(point).T[:] /= scales
            # The round trip through the caller's units may have carried it a last digit past a bound.
            inside = self.project(point)
            return inside if np.allclose(inside, point, rtol=ROUND_TRIP, atol=0) else point
        return point

    def split(self, point: Floats) -> tuple[Floats, float | Floats]:
        x, intercept = super().split(point)
        if (scales := self._design.scales) is not None:
            x.T[:] *= scales
        if isinstance(prox := self.prox, ScaledBounds) and self.penalty(point) < np.inf:  # to the last digit
            np.clip(x.T, prox.stated.lower, prox.stated.upper, out=x.T)
        return x, intercept
