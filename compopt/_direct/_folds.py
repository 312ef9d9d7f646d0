"""The folds of a cross-validation, which share a problem's panels and copy no rows."""

import itertools
import math
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import cast

import numpy as np

from compopt._direct._centred import Centred
from compopt._direct._fits import Fit
from compopt._members import declared
from compopt.problem import LinearProblem
from compopt.problem._parts import design_of, term_of
from compopt.run import OutOfTime, Run, SeededRun
from compopt.typing import Floats, Indices

#: The numbers that the folds' Gram matrices and their panels may take, if X is smaller: 16 MB.
LEAST_CAPACITY = 1 << 21
#: A variance below this share of its mean square has too few digits to standardise by.
LEAST_VARIANCE = 1e-8
#: The rough multiply-adds, over all the folds, that repay starting threads.
THREAD_WORK = 2e6
PANEL_ROWS = 128


class Folds:
    """Solves each on its training rows, in the whole problem's coordinates, and scores it on the others."""

    def __init__(
        self,
        problem: LinearProblem,
        form: Floats,
        strengths: Floats,
        folds: Sequence[tuple[Indices, Indices]],
    ) -> None:
        self.problem, self.form, self.strengths, self.folds = problem, form, strengths, folds
        self.rows = Centred(design_of(problem), term_of(problem))
        self.grams: tuple[Floats, Floats] | None = None

    def solve(self, run: Run) -> list[Floats | None]:
        """The rows of `Descent.solutions` for each fold, or None if it could not be proved to its end.

        Each runs on one thread, so its bits do not depend on how many there are.
        """
        rows, count = self.rows, len(self.folds)
        work = len(self.strengths) * count * self.problem.size
        if rows.term.is_quadratic and (labels := self._labels()) is not None:
            try:
                held = rows.panels.grams(rows.term._shares, labels, count, run)
            except OutOfTime:
                return [None] * count
            # Those before and after each are added up, since taking one from the total would lose digits.
            others = np.zeros_like(held)
            others[1:] += np.cumsum(held[:-1], axis=0)
            others[:-1] += np.cumsum(held[:0:-1], axis=0)[::-1]
            self.grams, work = (others, held), work * (self.problem.size + 50)
            self.totals = np.bincount(labels, rows.term._shares, count)
        elif rows.term.is_quadratic:
            return [None] * count
        else:
            rows.keep_panels()
            work *= self.problem.n_samples
        return self._in_threads(run, min(run.n_threads, count) if work > THREAD_WORK else 1)

    def _in_threads(self, whole: Run, n_threads: int) -> list[Floats | None]:
        runs = [SeededRun(tol=whole.tol, deadline=whole.deadline) for _ in self.folds]
        found: list[Floats | None] = [None] * len(runs)
        numbers = itertools.count()

        def work() -> None:
            while (number := next(numbers)) < len(runs) and not runs[number].expired():
                found[number] = self._solve(number, runs[number])

        with ThreadPoolExecutor(max(n_threads - 1, 1)) as pool:
            helpers = [pool.submit(work) for _ in range(n_threads - 1)]
            try:
                work()
                for helper in helpers:
                    helper.result()
            finally:  # after Ctrl-C, the others are not to go on
                for run in runs:
                    run.deadline = -math.inf
        return found

    def _labels(self) -> Indices | None:
        """Each row's fold, if each is held out by just one, and is trained on once by all the rest."""
        problem, weights, width = self.problem, self.rows.term.weights, self.rows.panels.width
        capacity = max(self.rows.design.matrix.nnz // 8, LEAST_CAPACITY)
        count = problem.n_samples if weights is None else np.count_nonzero(weights)
        if len(self.folds) * width * (width + PANEL_ROWS) > capacity:
            return None
        labels = np.full(problem.n_samples, -1, np.intp)
        for number, (_, test) in enumerate(self.folds):
            labels[test] = number
        if not count == sum(len(test) for _, test in self.folds) == np.count_nonzero(labels >= 0):
            return None
        for train, test in self.folds:
            is_seen = np.zeros(problem.n_samples, bool)
            is_seen[train] = is_seen[test] = True
            if not count == len(train) + len(test) == np.count_nonzero(is_seen):
                return None
        return np.maximum(labels, 0)

    def _solve(self, number: int, run: Run) -> Floats | None:
        try:
            form, fit = self._gram_fit(number, run) if self.grams else self._row_fit(number, run)
        except OutOfTime:
            return None
        if form is None or fit is None:
            return None
        descent = self.rows.descent(form, self.strengths, None, run, fit)
        return descent.solutions if descent.follow(len(self.strengths)) else None

    def _gram_fit(self, number: int, run: Run) -> tuple[Floats | None, Fit | None]:
        assert self.grams is not None
        weight, (others, held) = self.totals[number], self.grams
        train = others[number] / (self.totals.sum() - weight)
        means = train[-2] if self.problem.has_intercept else None
        if (form := self._form(self.folds[number][0], means, train.diagonal())) is None:
            return None, None
        return form, self.rows.gram_fit(train, held[number] / weight, form, self.strengths, run)

    def _row_fit(self, number: int, run: Run) -> tuple[Floats | None, Fit | None]:
        term, n = self.rows.term, self.problem.n_samples
        train, held = (term._shares * np.bincount(side, minlength=n) for side in self.folds[number])
        own = term.replace(weights=train * (n / train.sum()))
        means, squares = self.rows.panels.moments(own._shares, run)
        fit = self.rows.row_fit(own, held / held.sum(), np.sqrt(squares), run)
        return self._form(self.folds[number][0], means, squares), fit

    def _form(self, train: Indices, means: Floats | None, squares: Floats) -> Floats | None:
        """A fold standardises its own rows, which reweights R. None if these sums cannot tell how."""
        problem, how = self.problem, declared(self.problem).standardize
        if not how:
            return self.form
        if means is None:
            return None
        d = problem.shape[0]
        variances = squares[:d] - means[:d] ** 2
        for j in (variances <= LEAST_VARIANCE * squares[:d]).nonzero()[0].tolist():
            if np.ptp(self.rows.design.unscaled._column(j)[train]) or (
                squares[j] and not problem.has_intercept
            ):
                return None
            variances[j] = 1.0  # its coefficient is zero under any penalty
        spreads, form = np.sqrt(variances).repeat(problem.n_outputs), self.form.copy()
        coefficients = cast(Floats, form[:, : len(spreads)])
        coefficients[0] *= spreads
        coefficients[1] *= spreads**2
        coefficients[2:] /= spreads if how is True else 1
        return form
