"""The growing set of features, and what is kept of it from epoch to epoch and along a path."""

import numpy as np
import scipy.sparse

from compopt import LinearProblem, Run
from compopt.typing import Floats, Indices
from compopt_solvers._descent.columns import Columns
from compopt_solvers._descent.hessians import Hessian
from compopt_solvers._descent.penalties import Penalty

#: An epoch lets in up to so many features, or this many times as many as are non-zero.
FIRST_SIZE, GROWTH = 100, 2
#: A Gram matrix or a factor may hold this share of the numbers in X, or this many if that is more.
ROOM_SHARE, LEAST_ROOM = 0.25, 1 << 20


class Workspace:
    def __init__(self, problem: LinearProblem, penalty: Penalty) -> None:
        n, d = problem.n_samples, problem.shape[0]
        self.kind, self.labels = type(penalty), penalty.labels
        #: In the order in which they joined, which is that of the columns.
        self.features = np.empty(0, dtype=np.intp)
        self.is_outside = np.ones(d, dtype=bool)
        # A standardised X would be a copy, so it is not asked for.
        X = problem.columns(np.zeros(1, dtype=np.intp), Run()) if problem.standardize else problem.X
        sparse = scipy.sparse.issparse(X)
        by_columns = X.format == "csc" if sparse else X.flags.f_contiguous
        self._in_place = X if by_columns and X.dtype == np.float64 and X.shape == (n, d) else None
        self.columns = Columns(n, sparse)
        self.room = max(ROOM_SHARE * X.size * d / X.shape[1], LEAST_ROOM)
        #: Each row's share of f.
        self.shares = np.full(n, 1 / n) if problem.weights is None else problem.weights / n
        self.hessian: Hessian | None = None
        #: The penalty's level and the last point, in the set and then the intercept, of the last solves.
        self.trail: list[tuple[float, Floats, Floats]] = []

    def suits(self, penalty: Penalty) -> bool:
        """Whether a penalty has the blocks that the set was laid out for."""
        return type(penalty) is self.kind and (self.labels is None or np.array_equal(self.labels, penalty.labels))  # type: ignore[arg-type]

    def entrants(self, excess: Floats, x: Floats) -> tuple[Indices, bool]:
        """The features to let in, given `Penalty.excess`, and whether others have been kept waiting."""
        moved = x.any(axis=1) if x.shape[1] > 1 else x[:, 0] != 0
        if len(excess) <= FIRST_SIZE:
            chosen, waiting = np.flatnonzero(self.is_outside), False
        else:
            excess[moved] = np.inf
            chosen = np.flatnonzero((excess > 0) & self.is_outside)
            most = max(FIRST_SIZE, GROWTH * np.count_nonzero(moved))
            if waiting := len(chosen) > most:
                scores = excess[chosen]
                ranked = np.argpartition(-scores, most)
                kept = scores == np.inf
                kept[ranked[:most]] = True
                chosen, waiting = chosen[kept], not kept.all()
            if not len(chosen) and not len(self.features):
                chosen = excess.argmax(keepdims=True)  # so that there is a model to move the intercept in
        if self.labels is not None and len(chosen):
            is_chosen = np.zeros(self.labels.max() + 1, dtype=bool)
            is_chosen[self.labels[chosen]] = True
            chosen = np.flatnonzero(is_chosen[self.labels])
            chosen = chosen[np.argsort(self.labels[chosen], kind="stable")]
        return chosen, waiting

    def admit(self, problem: LinearProblem, features: Indices, run: Run) -> None:
        if not len(features):
            return
        if self._in_place is not None:
            self.columns.append(self._in_place, features)
        else:
            rising = np.sort(features)
            self.columns.append(problem.columns(rising, run), rising.searchsorted(features))
        self.features = np.concatenate([self.features, features])
        self.is_outside[features] = False

    def forecast(self, level: float) -> tuple[Floats, Floats] | None:
        """A point on the line through the last two solutions, which a lasso path follows between kinks."""
        if len(self.trail) < 2:
            return None
        (far, older, older_intercept), (near, newer, intercept) = self.trail[-2:]
        if not far > near > level:
            return None
        reach = min((near - level) / (far - near), 1.0)
        x = np.zeros((len(self.features), newer.shape[1]))
        x[: len(newer)] = (1 + reach) * newer
        x[: len(older)] -= reach * older
        x[: len(newer)][x[: len(newer)] * newer <= 0] = 0  # what reaches zero usually stays there
        x[len(newer) :] = 0
        return x, intercept + reach * (intercept - older_intercept)
