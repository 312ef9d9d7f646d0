"""What linear models share, whether their rows are here or on a cluster."""

import abc
import copy
import math
from typing import Self

import numpy as np

from compopt import registry
from compopt.errors import check_flag
from compopt.loss import Loss, Squared
from compopt.problem._base import Problem
from compopt.problem._design import Design
from compopt.problem._records import Snapshot
from compopt.prox import Prox
from compopt.run import Run
from compopt.typing import Array, Floats


class LinearBase(Problem):
    """A subclass checks its loss and intercept here, reads its data, and then calls `_set_sizes`."""

    #: The sorted labels under a classification loss, and otherwise None.
    classes: Array | None
    _design: Design

    def __init__(self, loss: Loss | str, intercept: bool) -> None:
        self.loss = check_loss(loss)
        self.has_intercept = check_flag("intercept", intercept)

    def _set_sizes(self, n: int, d: int, prox: Prox | str | None) -> None:
        self._k = self.loss.n_outputs(self.classes)
        super().__init__(n, (d, self._k) if self._k > 1 else (d,), prox, self.has_intercept)

    def with_prox(self, prox: Prox | str | None) -> Self:
        """The same data and loss under another R, without checking or reading the data again."""
        other = copy.copy(self)
        other._set_sizes(self.n_samples, self.shape[0], prox)
        return other

    def _describe(self, kind: str, storage: str) -> str:
        data = f"{self.n_samples} × {self.shape[0]} {storage}"
        return f"{kind}({data}, loss={self.loss!r}, prox={self.prox!r}, intercept={self.has_intercept})"

    def _check_weighted_classes(self, targets: Floats) -> None:
        """Under an intercept, refuse weights that leave one class, if the loss is never done with it."""
        if not self.has_intercept or self.classes is None or np.ptp(targets):
            return
        if self._k > 1 or self.loss.separates(targets, targets):
            raise ValueError("only one class has any sample_weight, so the intercept would grow for ever")

    def _magnitudes(self, snapshot: Snapshot) -> tuple[float, float]:
        """The root mean square of the loss derivatives, and a bound on that of the terms of a margin."""
        assert snapshot.derivatives is not None
        terms = float(self._design.root_mean_squares.dot(np.abs(snapshot.point).reshape(-1, self._k)).max())
        slopes = np.vdot(self._design.weighted(snapshot.derivatives), snapshot.derivatives) / self.n_samples
        # In an exact fit, the margins' own rounding is all that there is to the derivatives.
        return math.sqrt(slopes) + (type(self.loss) is Squared) * 4e-16 * terms, terms

    def _resolution(self, snapshot: Snapshot) -> float:
        return super()._resolution(snapshot) + 4e-16 * math.prod(self._magnitudes(snapshot))

    def _runs_away(self, snapshot: Snapshot, run: Run) -> bool:
        if self.classes is None or self.penalty(1e100 * snapshot.point) != 0:
            return False
        return self._separates(snapshot.point, run)

    @abc.abstractmethod
    def _separates(self, point: Floats, run: Run) -> bool:
        """`Loss.separates`, on the rows that have any weight."""


def check_loss(loss: Loss | str) -> Loss:
    """The loss that a name or an instance stands for."""
    instance = registry.create("loss", loss) if isinstance(loss, str) else loss
    if not isinstance(instance, Loss):
        raise TypeError(f"loss must be a name or a compopt.Loss instance, not {loss!r}")
    return instance
