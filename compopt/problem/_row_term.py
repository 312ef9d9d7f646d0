"""The data term of a linear model: the weighted mean of a loss over the rows."""

import functools
from typing import Any

import numpy as np

from compopt._kernels.evaluation import mean_loss
from compopt._members import declared, is_bundled, overrides
from compopt.loss import ConjugateForm, Loss, Multinomial
from compopt.loss._probing import escapes, has_form
from compopt.problem._term import DataTerm, MarginHessian
from compopt.typing import Array, Floats, Indices

LEAST_SQUARES = ConjugateForm()


class RowTerm(DataTerm):
    """Problems that differ only in R, or in their columns, share one, and so all that it has worked out."""

    def __init__(
        self,
        loss: Loss,
        targets: Floats,
        classes: Array | None,
        weights: Floats | None,
        offset: Floats | None,
        tasks: Floats | None = None,
    ) -> None:
        self.n_samples, self.n_outputs = len(targets), loss.n_outputs(classes)
        self.loss, self.targets, self.classes, self.weights, self.offset = (
            loss,
            targets,
            classes,
            weights,
            offset,
        )
        #: The targets of several regressions, which have been subtracted in the offset.
        self.tasks = tasks
        #: What the certificate has found out about the rows.
        self.memo: dict[str, Any] = {}
        #: The root mean square of the offset.
        self.offset_size = (
            0.0 if offset is None else float(self.weighted(offset**2).mean(axis=0).max()) ** 0.5
        )
        self.is_bundled = is_bundled(loss)
        form = declared(loss).conjugate_form()
        self.form = (
            form if isinstance(form, ConjugateForm) and (self.is_bundled or has_form(loss, form)) else None
        )
        self.is_quadratic = self.form == LEAST_SQUARES and (self.is_bundled or self.has_conjugate)

    def replace(self, **changes: Any) -> "RowTerm":
        fields = {
            name: getattr(self, name) for name in ("loss", "targets", "classes", "weights", "offset", "tasks")
        }
        return RowTerm(**fields | changes)

    def subset(self, rows: Indices) -> Any:
        part, tasks = super().subset(rows), None if self.tasks is None else self.tasks[rows]
        return part.replace(targets=self.targets[rows], tasks=tasks)

    def evaluate(self, margins: Floats) -> tuple[float, Floats]:
        return mean_loss(self.loss, margins, self.targets, self._shares)

    def hessian(self, margins: Floats) -> MarginHessian:
        z = for_loss(margins.copy())
        if self.is_softmax:
            return self.softmax_hessian(self.loss.derivative(z, self.targets), self.targets)
        return MarginHessian(self.loss.curvature(z, self.targets))

    def softmax_hessian(self, derivatives: Floats, targets: Floats, lift: float = 0.0) -> MarginHessian:
        probabilities = derivatives + (targets[:, None] == np.arange(self.n_outputs))
        return MarginHessian(np.full(len(targets), lift), probabilities)

    def weighted(self, per_row: Floats) -> Floats:
        """A vector or matrix with each row times its weight. One of no weight may have overflowed."""
        if self.weights is None:
            return per_row
        return (np.where(self.weights > 0, per_row.T, 0) * self.weights).T

    @property
    def counted(self) -> Array | slice:
        """Picks the rows that have any weight."""
        return slice(None) if self.weights is None else self.weights > 0

    @property
    def is_softmax(self) -> bool:
        return isinstance(self.loss, Multinomial) and not overrides(self.loss, "value", "derivative")

    @property
    def has_exact_hessian(self) -> bool:
        """Whether each row's is known, and not just a bound on it."""
        return self.n_outputs == 1 or self.is_quadratic or self.is_softmax

    @property
    def is_smooth(self) -> bool:
        """A loss with a Lipschitz constant is, whatever flag of its own it keeps under the name `smooth`."""
        loss = self.loss
        return declared(loss).smooth or (
            "smooth" in getattr(loss, "__dict__", ()) and loss.smoothness is not None
        )

    @functools.cached_property
    def has_conjugate(self) -> bool:
        return (self.is_bundled and self.form is not None) or self.loss.conjugate(*self._probe()) is not None

    def conjugates(self, s: Floats) -> Floats:
        """The conjugate of each row's loss at an n × k dual point, with the offset as part of the loss."""
        terms = np.asarray(self.loss.conjugate(for_loss(s), self.targets))
        return terms if self.offset is None else terms - (s * self.offset).sum(axis=1)

    @functools.cached_property
    def has_limits(self) -> bool:
        """Whether a row's loss may be able to fall for ever."""
        if self.form is not None:
            return False
        return self._is_probed or declared(self.loss).advances(*self._probe()) is not None

    def advances(self, changes: Floats) -> Floats:
        """`Loss.advances`, as n × k."""
        if self._is_probed:
            return np.where(self._escapes, self._escapes * changes, -np.abs(changes))
        return np.reshape(declared(self.loss).advances(for_loss(changes), self.targets), changes.shape)  # type: ignore[arg-type]

    def origin_derivatives(self) -> Floats:
        zeros = np.zeros((self.n_samples, self.n_outputs))
        return np.reshape(self.loss.derivative(for_loss(zeros), self.targets), zeros.shape)

    def open_ended(self) -> Array | None:
        """Which of the n × k margins can lower their row's loss for ever; None if the loss has no such."""
        return self.advances(-self.origin_derivatives()) > 0 if self.has_limits else None

    @functools.cached_property
    def _is_probed(self) -> bool:
        """Whether the loss is a third party's, of one output, that has not said where it falls for ever."""
        if self.is_bundled or self.n_outputs > 1:
            return False
        is_inherited = overrides(self.loss, "value", "derivative") and not overrides(self.loss, "advances")
        return is_inherited or declared(self.loss).advances(*self._probe()) is None

    @functools.cached_property
    def _escapes(self) -> Floats:
        return escapes(self.loss, self.targets)[:, None]

    def _probe(self) -> tuple[Floats, Floats]:
        """The margins and the target of one row, on which to try the loss's optional methods."""
        return for_loss(np.zeros((1, self.n_outputs))), self.targets[:1].copy()


def for_loss(per_row: Floats) -> Floats:
    """An n × k array in the shape that a loss's methods take."""
    return per_row if per_row.shape[1] > 1 else per_row[:, 0]
