"""The compiled descent in a working set of the entries of x, for a lasso on many columns.

The gap within a set is that of the whole problem wherever the slopes outside it are safely within l1. One
product with Xᵀ checks that for several strengths.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from compopt._direct._centred import OBJECTIVE, PASSES, SLACK, STEPS, Centred, floor_and_origin, stays_sparse
from compopt._direct._descent import Descent
from compopt._direct._fits import Fit
from compopt._direct._panels import Panels
from compopt._direct._problem import MOST_UNKNOWNS
from compopt._direct._row_fit import EntryFit
from compopt._direct._term_fit import TermFit
from compopt._memory import as_floats
from compopt.matrix._arrays import ColumnMajor
from compopt.matrix._base import lines_of
from compopt.matrix._selection import Selection
from compopt.newton._working_set import likeliest
from compopt.problem._design import Design
from compopt.problem._margin import MatrixProblem
from compopt.problem._parts import data_term_of, design_of
from compopt.problem._row_term import RowTerm
from compopt.run import Run
from compopt.typing import Floats, Indices

# All are fitted to paths on wide data.
#: A set holds the non-zeros, this share more and this many more. Both grow while sets solve nothing.
SPARE, LEAST_SPARE = 0.5, 40
#: Entries are ranked by a gradient that keeps to its course for so many strengths.
REACH = 3
#: The most strengths that one product checks. It and a strength cost about the last two in multiply-adds,
#: beside their entries.
MOST_AHEAD, CHECK_OVERHEAD, STRENGTH_OVERHEAD = 8, 1e6, 1e5
#: What a check spends on a sparse entry.
SPARSE_ENTRY = 5
#: The share of the strengths at which a set lacks an entry. Those that were solved after one are wasted.
MISSES = 0.15
#: A single solve that uses this share of its first set is not sparse enough, and is left to "coordinate".
CROWDED = 0.8
#: The sets that one strength may take.
MOST_SETS = 12
#: A set's Hessian may take so many multiply-adds for each entry of X and each output, or the second number.
ENTRY_WORK, LEAST_WORK = 100, 1e8


class WorkingSet:
    """Some entries of the flat point, the intercepts among them, with a descent in those."""

    def __init__(
        self,
        problem: MatrixProblem,
        entries: Indices,
        form: Floats,
        strengths: Floats,
        start: Floats,
        run: Run,
    ) -> None:
        design, term, (d, k) = (
            design_of(problem),
            data_term_of(problem),
            (problem.shape[0], problem.n_outputs),
        )
        self.features = features = np.unique(entries[entries < d * k] // k)
        self.problem, self.means = problem, None if design.means is None else design.means[features]
        self.entries = entries = entries[np.argsort(entries % k, kind="stable")]
        form = form.take(entries, 1)
        if stays_sparse(design, term):
            self.matrix = design.select(features, run.n_threads).matrix
        else:
            columns = design.matrix.columns(features, run.n_threads)
            self.matrix = ColumnMajor(
                lines_of((columns.toarray(order="F") if design.matrix.sparse else columns).T)
            )
        if not isinstance(term, RowTerm):
            chosen = Selection(problem.n_samples, False, run.n_threads)
            self.matrix._extend(chosen, np.arange(len(features), dtype=np.intp))
            fit: Fit | None = TermFit(chosen, term, np.sqrt(design.mean_squares[features]), run)
        elif k > 1:
            fit, start = self._entry_fit(term, run), self._shifted(start[None].copy(), 1)[0]
        else:
            part = Design(self.matrix, term.weights, design.mean_squares[features], self.means)
            self.descent = Centred(part, term).descent(form, strengths, start[entries], run)
            return
        self.descent = Descent(iter([fit]), form, strengths, start[entries], None, 0.0, 1, run)

    def _entry_fit(self, term: RowTerm, run: Run) -> Fit | None:
        design, k = design_of(self.problem), term.n_outputs
        listed, table = (
            self.features.searchsorted(self.entries // k),
            np.ones((self.matrix.d + 1, self.matrix.n)),
        )
        table[:-1] = self.matrix._array().T
        self.matrix = ColumnMajor(lines_of(table[:-1]))
        centres = None if self.means is None else np.append(self.means, 0.0)[listed]
        panels = Panels(lines_of(table), True, centres, None, None, listed)
        spreads = np.sqrt(np.append(design.variances[self.features], 1.0))[listed]
        starts = (self.entries % k).searchsorted(np.arange(k + 1))
        known = floor_and_origin(term, centres is not None)
        return known and EntryFit(panels, term, starts, spreads, *known, run)

    def _shifted(self, points: Floats, sign: int) -> Floats:
        """Flat points of a softmax, taken in place to the centred columns or, if the sign is -1, back."""
        if self.means is not None:
            tables = points.reshape(len(points), -1, self.problem.n_outputs)
            intercepts = tables[:, -1]
            intercepts += sign * self.means @ tables[:, self.features]
            intercepts -= intercepts[:, -1:].copy() if sign > 0 else intercepts.mean(axis=1, keepdims=True)
        return points

    def widen(self, first: int, out: Floats) -> None:
        """Write the descent's solutions from this one on as those of the whole problem."""
        found = self.descent.solutions[first : first + len(out)]
        out[:, :OBJECTIVE], out[:, OBJECTIVE:] = 0, found[:, OBJECTIVE:]
        out[:, self.entries] = found[:, :OBJECTIVE]
        if self.problem.n_outputs > 1:
            out[:, :OBJECTIVE] = self._shifted(out[:, :OBJECTIVE].copy(), -1)
        out[:, PASSES] *= len(self.features) / self.problem.shape[0]

    def gradients(self, points: Floats, run: Run) -> Floats:
        """In the coefficients of all the columns, at flat points that are zero outside the set."""
        problem, term, k = self.problem, data_term_of(self.problem), self.problem.n_outputs
        tables = points.reshape(len(points), -1, k)
        margins = self.matrix.multiply(np.hstack(list(tables[:, self.features])), run.n_threads)
        if problem.has_intercept:
            margins += tables[:, -1].ravel()
        by_point = [margins[:, first : first + k] for first in range(0, margins.shape[1], k)]
        slopes = [
            term.evaluate(as_floats(z if term.offset is None else z + term.offset))[1] for z in by_point
        ]
        return _gradients(design_of(problem), np.hstack(slopes), k, run)


def _gradients(design: Design, slopes: Floats, k: int, run: Run) -> Floats:
    """Those of the centred columns, flat, from the weighted derivatives of some points side by side."""
    table = design.matrix.multiply_transposed(as_floats(slopes), run.n_threads)
    if design.means is not None:
        table -= design.means[:, None] * slopes.sum(axis=0)
    return table.reshape(len(table), -1, k).swapaxes(0, 1).reshape(-1, len(table) * k)


class SparseRows(Sequence[Floats]):
    """Rows of one length, which keep only their non-zeros."""

    def __init__(self, length: int) -> None:
        self.length = length
        self.rows: list[tuple[Indices, Floats]] = []

    def append(self, row: Floats) -> None:
        self.rows.append((where := np.flatnonzero(row != 0), row[where]))

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, position: Any) -> Any:
        (where, values), row = self.rows[position], np.zeros(self.length)
        row[where] = values
        return row


class InSets:
    """Solves a problem at multiples of the penalty that `form` gives, in one set after another."""

    def __init__(self, problem: MatrixProblem, form: Floats, strengths: Floats, run: Run) -> None:
        self.problem, self.form, self.strengths, self.run = problem, form, strengths, run
        self.design, self.count = design_of(problem), problem.shape[0] * problem.n_outputs
        l1, _, lower, upper = form[:, : self.count]
        self.sizes = np.sqrt(self.design.mean_squares).repeat(problem.n_outputs)
        self.sides = None if lower.all() and upper.all() else (1.0 * (lower < 0), -1.0 * (upper > 0))
        self.ease, self.always = 1 / np.where(l1 > 0, l1, np.inf), np.flatnonzero(l1 == 0)
        self.solutions = SparseRows(problem.size - OBJECTIVE)
        self.ahead = np.empty((min(len(strengths), MOST_AHEAD), self.solutions.length))
        #: The passes and steps that have gone into points which did not hold.
        self.owed = np.zeros(2)
        #: The gradient at the last point that did.
        self.last: Floats | None = None
        #: That of the last set.
        self.size = 0

    @property
    def done(self) -> int:
        return len(self.solutions)

    def solve(self, start: Floats | None) -> SparseRows:
        """As `Centred.solve`."""
        problem, term, k = self.problem, data_term_of(self.problem), self.problem.n_outputs
        if k > 1 and len(self.always):  # the classes would have to be recentred feature by feature
            return self.solutions
        point = np.zeros(problem.size) if start is None else start
        margins = self.design.margins(point, self.run)
        with np.errstate(all="ignore"):
            slopes = term.evaluate(margins if term.offset is None else margins + term.offset)[1]
            missed: tuple[Floats, Floats] | None = point, _gradients(self.design, slopes, k, self.run)[0]
            tries = 0
            while missed and tries < MOST_SETS and (entries := self._choose(*missed, tries)) is not None:
                before, rest = self.done, self.strengths[self.done :]
                missed = self._follow(WorkingSet(problem, entries, self.form, rest, missed[0], self.run))
                tries, self.size = 0 if self.done > before else tries + 1, len(entries)
        self.run.passes += self.owed[0]
        return self.solutions

    def _scores(self, gradients: Floats, slack: Floats | float = 0.0) -> Floats:
        """The least strength that holds each entry at zero."""
        if self.sides is None:
            pulls = np.abs(gradients)
        else:
            pulls = np.maximum(gradients * self.sides[0], gradients * self.sides[1])
        pulls += slack * self.sizes
        pulls *= self.ease
        return pulls

    def _choose(self, point: Floats, gradient: Floats, tries: int) -> Indices | None:
        """The entries of the next set; None if its Hessian would cost too much."""
        ranks, problem = self._scores(gradient), self.problem
        if self.last is not None and not tries:
            fall = (self.strengths[self.done] / self.strengths[self.done - 1]) ** REACH
            ranks = np.maximum(ranks, self._scores(gradient + REACH * (gradient - self.last)) / fall)
        if not np.isfinite(ranks).all():
            return None
        ranks[point[: self.count] != 0] = ranks[self.always] = np.inf
        used = np.count_nonzero(ranks == np.inf)
        if len(self.strengths) == tries == 1 and used > CROWDED * self.size:
            return None
        wanted = int(used + (SPARE * used + LEAST_SPARE) * (1 + min(tries, 1)))
        entries = np.append(likeliest(ranks, 0.0, wanted)[0], np.arange(self.count, problem.size))
        most_work = max(ENTRY_WORK * self.design.matrix.nnz * problem.n_outputs, LEAST_WORK)
        pairs = problem.n_samples * self._row_length(len(entries)) ** 2 / 2
        is_small = len(entries) <= MOST_UNKNOWNS and pairs <= most_work
        return entries if is_small else None

    def _row_length(self, size: int) -> float:
        """At most the entries that are read of a mean row, in a set of this size."""
        term, matrix = data_term_of(self.problem), self.design.matrix
        is_thin = stays_sparse(self.design, term)
        return min(size, matrix.nnz / matrix.n) if is_thin else size

    def _follow(self, inside: WorkingSet) -> tuple[Floats, Floats] | None:
        """Take the set's solutions while they hold. Returns the first that does not, with its gradient."""
        first, size, own = self.done, len(inside.entries), inside.entries[inside.entries < self.count]
        steps = 1 if data_term_of(self.problem).is_quadratic else 4
        work = STRENGTH_OVERHEAD + 5 * steps * (size**2 + (steps > 1) * inside.matrix.nnz)
        check = CHECK_OVERHEAD + (SPARSE_ENTRY if self.design.matrix.sparse else 1) * self.design.matrix.nnz
        reach = min(max(round((2 * check / (MISSES * work)) ** 0.5), 1), MOST_AHEAD)
        while self.done < len(self.strengths):
            is_going = inside.descent.follow(min(self.done + reach, len(self.strengths)) - first)
            if not len(ahead := self.ahead[: first + inside.descent.count - self.done]):
                return None
            inside.widen(self.done - first, ahead)
            gradients = inside.gradients(ahead[:, :OBJECTIVE], self.run)
            scores = self._scores(gradients, ahead[:, SLACK].max())
            scores[:, own] = 0
            holds = scores.max(axis=1) <= self.strengths[self.done : self.done + len(ahead)]
            held = len(ahead) if holds.all() else int(holds.argmin())
            self.owed += ahead[held:, PASSES : STEPS + 1].sum(axis=0) + np.array([1, 0])
            if held:
                ahead[0, PASSES : STEPS + 1] += self.owed
                self.owed, self.last = np.zeros(2), gradients[held - 1]
            for row in ahead[:held]:
                self.solutions.append(row)
            if held < len(ahead):
                return ahead[held, :OBJECTIVE].copy(), gradients[held]
            if not is_going:
                break
        return None
