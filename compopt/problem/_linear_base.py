"""What linear models share, whether their rows are here or on a cluster."""

import abc
import warnings
from collections.abc import Callable
from typing import Any, Self, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from compopt import registry
from compopt._kernels import sums
from compopt._members import attribute, declaration, declared, overrides
from compopt._memory import as_floats
from compopt.errors import check_flag
from compopt.loss import Loss, Squared
from compopt.problem._base import Problem
from compopt.problem._design import Design
from compopt.problem._multitask import Multitask
from compopt.problem._records import Snapshot
from compopt.prox import ElasticNet, Prox
from compopt.prox._per_feature import Names
from compopt.prox._scaled_bounds import ScaledBounds, as_stated, has_bounds_with_units
from compopt.prox._separable import is_elastic_net
from compopt.run import Run
from compopt.typing import Array, Floats

#: Numbers and arrays by name, from some rows. Those of several sets of rows are averaged by their weights,
#: unless the name starts with "max_" or "total_".
Answer: TypeAlias = dict[str, Any]

#: The error of a margin, as a share of the terms that it sums.
MARGIN_ROUNDING = 4e-16
#: The relative error of a coefficient that has been scaled and scaled back.
ROUND_TRIP = 1e-15


class LinearBase(Problem):
    """A subclass checks its loss and intercept here, reads its data, and then calls `_set_sizes`."""

    #: The sorted labels under a classification loss, and otherwise None.
    classes: Array | None
    _design: Design
    _a_target: Floats
    #: The root mean square of the offset.
    _offset_size = 0.0
    #: Those of the columns, if X was a data frame.
    _names: Names | None = None

    def __init__(self, loss: Loss | str, intercept: bool, standardize: bool | str) -> None:
        self.loss = check_loss(loss)
        self.has_intercept = check_flag("intercept", intercept)
        if isinstance(standardize, str) and standardize != "penalty":
            raise TypeError(f"standardize must be True or False, or 'penalty', not {standardize!r}")
        self._standardize = (
            standardize if isinstance(standardize, str) else check_flag("standardize", standardize)
        )
        #: What has been worked out from the rows and the loss alone. Problems that differ in R share it.
        self._memo: dict[str, Any] = {}

    def _set_sizes(self, n: int, d: int, prox: Prox | str | None) -> None:
        k = self.loss.n_outputs(self.classes)
        super().__init__(n, (d, k) if k > 1 else (d,), prox, self.has_intercept)
        self._names = None

    @attribute
    def standardize(self) -> bool | str:
        """The option of that name."""
        return self._standardize

    @declaration
    def traits(self) -> frozenset[str]:
        """What makes it hard: see `Problem.traits`."""
        return super().traits if _is_smooth(self.loss) else super().traits | {"nonsmooth"}

    def with_prox(self, prox: Prox | str | None) -> Self:
        other = super().with_prox(prox)
        other.prox = self._in_own_terms(other.prox)
        if not has_bounds_with_units(self.prox):
            other._warn_of_bounds()
        return other

    def _with_bounds(self, box: ElasticNet, *, stated: bool) -> Self:
        other = Problem.with_prox(self, box)
        other.prox = self._in_own_terms(box) if stated else box
        return other

    def _in_own_terms(self, prox: Prox) -> Prox:
        """The caller's R as a function of a flat point's coefficients."""
        prox, scales = as_stated(prox), self._design.storage.scales
        if self._names is not None and isinstance(prox, ElasticNet):
            prox = prox._for_columns(self._names)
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
        if (scales := self._design.storage.scales) is not None:
            self.coefficients(point).T[:] /= scales
            # The round trip through the caller's units may have carried it a last digit past a bound.
            inside = self.project(point)
            return inside if np.allclose(inside, point, rtol=ROUND_TRIP, atol=0) else point
        return point

    def split(self, point: Floats) -> tuple[Floats, float | Floats]:
        x, intercept = super().split(point)
        if (scales := self._design.storage.scales) is not None:
            x.T[:] *= scales
        if isinstance(prox := self.prox, ScaledBounds) and self.penalty(point) < np.inf:  # to the last digit
            np.clip(x.T, prox.stated.lower, prox.stated.upper, out=x.T)
        return x, intercept

    def _describe(self, kind: str, storage: str) -> str:
        data = f"{self.n_samples} × {self.shape[0]} {storage}"
        return f"{kind}({data}, loss={self.loss!r}, prox={self.prox!r}, intercept={self.has_intercept})"

    def _check_weighted_classes(self, targets: Floats) -> None:
        """Under an intercept, refuse weights that leave one class, if the loss is never done with it."""
        if not self.has_intercept or self.classes is None or np.ptp(targets):
            return
        if self.n_outputs > 1 or self.loss.separates(targets, targets):
            raise ValueError("only one class has any sample_weight, so the intercept would grow for ever")

    @abc.abstractmethod
    def _over_rows(
        self, function: Callable[..., Answer], snapshot: Snapshot, run: Run, *arguments: Any
    ) -> Answer:
        """`function(part, its snapshot, run, *arguments)` on each `LinearProblem` that holds rows, merged."""

    def _terms(self, point: Floats) -> float:
        """A bound on the root mean square of the terms that a move adds to a margin."""
        return sums.largest_sum(self._design.root_mean_squares, as_floats(point))

    def _margin_error(self, point: Floats, derivatives: Floats) -> float:
        """How far the rounding of the margins may have moved f."""
        error = MARGIN_ROUNDING * (self._terms(point) + self._offset_size)
        slope = sums.norm(derivatives, self._design.weights) / self.n_samples**0.5
        # In an exact fit, the margins' own rounding is all that there is to the derivatives.
        return float(error * (slope + error * self._is_quadratic))

    def _magnitudes(self, snapshot: Snapshot) -> tuple[float, float]:
        """The root mean square of the loss derivatives, and `_terms` of the point."""
        assert snapshot.derivatives is not None
        size = sums.norm(as_floats(snapshot.derivatives), self._design.weights) / self.n_samples**0.5
        return size, self._terms(snapshot.point)

    @property
    def _is_quadratic(self) -> bool:
        return type(self.loss) in (Squared, Multitask)

    @property
    def _has_conjugate(self) -> bool:
        if "conjugate" not in self._memo:
            self._memo["conjugate"] = self._is_quadratic or self.loss.conjugate(*self._probe()) is not None
        return self._memo["conjugate"]

    @property
    def _has_limits(self) -> bool:
        """Whether a row's loss may be able to fall for ever."""
        return self._probes_limits or declared(self.loss).advances(*self._probe()) is not None

    @property
    def _probes_limits(self) -> bool:
        """Whether the loss is a third party's, of one output, that has not said where it falls for ever."""
        if declared(self.loss) is self.loss or self.n_outputs > 1:
            return False
        is_inherited = overrides(self.loss, "value", "derivative") and not overrides(self.loss, "advances")
        return is_inherited or declared(self.loss).advances(*self._probe()) is None

    def _probe(self) -> tuple[Floats, Floats]:
        """The margins and the target of one row, on which to try the loss's optional methods."""
        return for_loss(np.zeros((1, self.n_outputs))), self._a_target


def for_loss(per_row: Floats) -> Floats:
    """An n × k array in the shape that a loss's methods take."""
    return per_row if per_row.shape[1] > 1 else per_row[:, 0]


def check_loss(loss: Loss | str) -> Loss:
    """The loss that a name or an instance stands for."""
    instance = registry.create("loss", loss) if isinstance(loss, str) else loss
    if not isinstance(instance, Loss):
        raise TypeError(f"loss must be a name or a compopt.Loss instance, not {loss!r}")
    return instance


def _is_smooth(loss: Loss) -> bool:
    """A loss that has a Lipschitz constant is, whatever flag of its own it keeps under the name `smooth`."""
    return declared(loss).smooth or (
        "smooth" in getattr(loss, "__dict__", ()) and loss.smoothness is not None
    )
