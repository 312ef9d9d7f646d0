"""A linear problem as the compiled descent sees it: centred columns, and an elastic net entry by entry."""

import math
from typing import cast

import numpy as np

from compopt._direct._descent import Descent
from compopt._direct._fits import Fit, GramFit
from compopt._direct._panels import Panels
from compopt._direct._row_fit import RowFit
from compopt._duality._first_order import term_extremes
from compopt._members import is_bundled, overrides
from compopt.curvature._whitening import PIVOT
from compopt.matrix import Lines
from compopt.matrix._arrays import ColumnMajor
from compopt.problem import LinearProblem, Problem
from compopt.problem._parts import DEFINING, design_of, term_of
from compopt.problem._row_term import RowTerm
from compopt.prox import ElasticNet
from compopt.run import OutOfTime, Run
from compopt.typing import Floats

#: The most unknowns, and the most of them that R may leave free, each of which costs the proof a pass.
MOST_UNKNOWNS, MOST_FREE = 1000, 64
#: The Hessian may cost as many multiply-adds as this: for one solve, and for each strength of a path. Beyond
#: that it may cost the third number for each entry of X that a working set would read. Fitted to real tables.
SOLVE_WORK, STRENGTH_WORK, ENTRY_WORK = 2e7, 2e6, 4
#: Panels are stored up to this many numbers, 4 MB, or this share of X's memory. Each pass fills the rest.
LEAST_KEPT, KEPT_SHARE = 1 << 19, 0.3
#: A mean this many times the deviation leaves the intercept too few digits.
FAR_MEAN = 1e6
#: The members by which a subclass changes the problem, or what is to be proved of it.
REDEFINING = (*DEFINING, "traits", "with_prox", "rounding", "unbounded_columns")
#: The places, from the end, of what follows the point in a row of solutions.
OBJECTIVE, GAP, HELD_OUT, PASSES, STEPS = range(-5, 0)


def suits(problem: Problem, count: int) -> bool:
    """Whether it is worth trying on so many multiples of its penalty."""
    prox = problem.prox
    if not (isinstance(problem, LinearProblem) and isinstance(prox, ElasticNet) and is_bundled(prox)):
        return False
    design, term, size = design_of(problem), term_of(problem), problem.size
    if size > MOST_UNKNOWNS or overrides(problem, *REDEFINING):
        return False
    is_known = term.is_bundled and term.is_smooth and (term.n_outputs == 1 or term.is_softmax)
    if not (is_known and design.matrix._has_rows):
        return False
    if design.far_variances is not None and np.count_nonzero(design.far_variances):
        return False
    # A ridge changes the factor at every strength.
    work = (
        problem.n_samples * size**2 / (2 if term.n_outputs == 1 else 4) + bool(prox.l2) * count * size**3 / 3
    )
    allowed = count * max(STRENGTH_WORK, ENTRY_WORK * design.matrix.nnz * term.n_outputs)
    return work <= max(SOLVE_WORK, allowed * (problem.n_samples > problem.shape[0] or count == 1))


def entries_of(problem: LinearProblem, prox: ElasticNet) -> Floats | None:
    """The form that `Descent` takes; None if the proof cannot take some entry."""
    form, k = prox._entries(problem.shape, problem.size), problem.n_outputs
    if prox._bounded or k > 1 or problem.size > MOST_FREE:
        l1, l2, lower, upper = form
        unpenalised = l1 + l2 == 0
        free = unpenalised & (lower == -np.inf) & (upper == np.inf)
        is_one_sided = unpenalised & ~free & (upper - lower == np.inf)
        if np.count_nonzero(free) > MOST_FREE or (is_one_sided | (lower > 0) | (upper < 0)).any():
            return None
        if k > 1:  # a softmax ignores the sum of a feature's entries, so one of them is held at zero
            lower[k - 1 :: k][free[::k]] = upper[k - 1 :: k][free[::k]] = 0
    return form


def weakest_ridge(problem: LinearProblem, form: Floats) -> float:
    """The least multiple of a ridge that outweighs a Hessian's rounding. Below it, steps need whitening."""
    ridges, variances = form[1, :: problem.n_outputs][: problem.shape[0]], design_of(problem).variances
    return PIVOT * float((variances / np.where(ridges > 0, ridges, np.inf)).max())


class Centred:
    """A problem's rows. Under an intercept the columns are centred, and so is y under least squares."""

    def __init__(self, problem: LinearProblem) -> None:
        self.problem, self.design, self.term = problem, design_of(problem), term_of(problem)
        design, term, matrix = self.design, self.term, self.design.unscaled
        self.level, self.hidden, self.targets = 0.0, 0.0, None
        if term.is_quadratic:
            y = term.targets if term.offset is None else term.targets - term.offset[:, 0]
            self.level = float(term._shares.dot(y)) if problem.has_intercept else 0.0
            self.targets = y - self.level
            if term.offset is not None:
                self.hidden = math.sqrt(term._shares.dot(y * y))
        means, scales = design.means, design.scales
        centres = means if means is None or scales is None else means / scales
        if isinstance(matrix, ColumnMajor) and not matrix.sparse:
            self.panels = Panels(matrix.lines, True, centres, scales, self.targets)
        else:
            self.panels = Panels(cast(Lines, matrix.rows), False, centres, scales, self.targets)
        self._has_kept = False

    def keep_panels(self) -> None:
        """For a fit that makes many passes."""
        if not self._has_kept:
            matrix, self._has_kept = self.design.matrix, True
            self.panels.keep(max(LEAST_KEPT, int(KEPT_SHARE * matrix.nnz * matrix._dtype.itemsize / 8)))

    def gram_fit(self, gram: Floats, held_out: Floats | None, sizes: Floats, run: Run) -> Fit | None:
        """From mean Gram matrices of the panels. None if y is too far from zero."""
        if not self.level**2 < FAR_MEAN**2 * gram.item(-1):
            return None
        problem = self.problem
        return GramFit(
            gram, held_out, sizes, problem.has_intercept, problem.n_samples, self.level, self.hidden, run
        )

    def row_fit(self, term: RowTerm, held_out: Floats | None, spreads: Floats, run: Run) -> Fit | None:
        """Under these weights. None if the loss has no floor."""
        known, has_intercept = term_extremes(term, self.problem.has_intercept), self.problem.has_intercept
        if not math.isfinite(known["floor"] + known["origin"]):
            return None
        if self.targets is not None:
            if not self.level**2 < FAR_MEAN**2 * term._shares.dot(self.targets**2):
                return None
            term = term.replace(targets=self.targets, offset=None)
            term.offset_size = self.hidden
        self.keep_panels()
        return RowFit(
            self.panels, term, held_out, spreads, has_intercept, known["floor"], known["origin"], run
        )

    def descent(self, form: Floats, strengths: Floats, start: Floats | None, run: Run) -> Descent:
        return Descent(form, strengths, start, self.design.means, self.level, self.problem.n_outputs, run)

    def solve(self, form: Floats, strengths: Floats, start: Floats | None, run: Run) -> Floats:
        """The rows of `Descent.solutions` that could be proved, on all the rows."""
        descent = self.descent(form, strengths, start, run)
        if self.term.is_quadratic:
            try:
                gram = self.panels.grams(self.term._shares, None, 1, run)[0]
            except OutOfTime:
                return descent.solutions[:0]
            if fit := self.gram_fit(gram, None, gram, run):
                descent.follow(fit)
        if descent.count < len(strengths) and not run.cut_short:  # the rows keep what a Gram matrix loses
            spreads = np.sqrt(np.append(self.design.variances, 1.0))
            if fit := self.row_fit(self.term, None, spreads, run):
                descent.follow(fit)
        return descent.solutions[: descent.count]
