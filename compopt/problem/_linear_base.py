"""What linear models share, whether their rows are here or on a cluster."""

import abc
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

from compopt import registry
from compopt._members import declaration
from compopt.errors import check_flag
from compopt.loss import Loss
from compopt.problem._designed import DesignedProblem
from compopt.problem._records import Snapshot
from compopt.problem._row_term import RowTerm
from compopt.run import Run
from compopt.typing import Array, Floats

#: Numbers and arrays by name, from some rows. Those of several sets of rows are averaged by their weights,
#: unless the name starts with "max_" or "total_".
Answer: TypeAlias = dict[str, Any]


class LinearBase(DesignedProblem):
    """A subclass checks its options here, reads its data into a term and a design, and calls `_set_sizes`."""

    #: The sorted labels under a classification loss, and otherwise None.
    classes: Array | None
    _term: RowTerm

    def __init__(self, loss: Loss | str, intercept: bool, standardize: bool | str) -> None:
        self.loss = check_loss(loss)
        self.has_intercept = check_flag("intercept", intercept)
        self._set_standardize(standardize)

    @declaration
    def traits(self) -> frozenset[str]:
        """What makes it hard: see `Problem.traits`."""
        return super().traits if self._term.is_smooth else super().traits | {"nonsmooth"}

    def _describe(self, kind: str, storage: str) -> str:
        data = f"{self.n_samples} × {self.shape[0]} {storage}"
        return f"{kind}({data}, loss={self.loss!r}, prox={self.prox!r}, intercept={self.has_intercept})"

    def _check_weighted_classes(self, targets: Floats, k: int) -> None:
        """Under an intercept, refuse weights that leave one class, if the loss is never done with it."""
        if not self.has_intercept or self.classes is None or np.ptp(targets):
            return
        if k > 1 or self.loss.separates(targets, targets):
            raise ValueError("only one class has any sample_weight, so the intercept would grow for ever")

    @abc.abstractmethod
    def _over_rows(
        self, function: Callable[..., Answer], snapshot: Snapshot, run: Run, *arguments: Any
    ) -> Answer:
        """`function(part, its snapshot, run, *arguments)` on each `LinearProblem` that holds rows, merged."""


def check_loss(loss: Loss | str) -> Loss:
    """The loss that a name or an instance stands for."""
    instance = registry.create("loss", loss) if isinstance(loss, str) else loss
    if not isinstance(instance, Loss):
        raise TypeError(f"loss must be a name or a compopt.Loss instance, not {loss!r}")
    return instance
