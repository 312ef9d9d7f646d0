"""A matrix and a loss as the compiled descent sees them."""

import math
from collections.abc import Iterator
from typing import cast

import numpy as np

from compopt._direct._descent import Descent
from compopt._direct._fits import Fit, GramFit
from compopt._direct._panels import Panels
from compopt._direct._ridge import is_ridge_path, ridge_points
from compopt._direct._row_fit import RowFit, SparseFit
from compopt._duality._first_order import term_extremes
from compopt.matrix import Lines
from compopt.matrix._arrays import ColumnMajor
from compopt.problem._design import Design
from compopt.problem._row_term import RowTerm
from compopt.problem._term import DataTerm
from compopt.run import Run
from compopt.typing import Floats

#: Panels are stored up to this many numbers, 4 MB, or this share of X's memory. Each pass fills the rest.
LEAST_KEPT, KEPT_SHARE = 1 << 19, 0.3
#: A mean this many times the deviation leaves the intercept too few digits.
FAR_MEAN = 1e6
#: Sparse rows that store under this share of their entries are read as they are, and not as dense panels.
LEAST_DENSITY = 0.2
#: The places, from the end, of what follows the point in a row of `Descent.solutions`.
OBJECTIVE, GAP, HELD_OUT, PASSES, STEPS, SLACK = range(-6, 0)


def floor_and_origin(term: RowTerm, has_intercept: bool) -> tuple[float, float] | None:
    """The least that f can be, and f at zero; None if either is not known."""
    if "extremes" not in term.memo:
        term.memo["extremes"] = term_extremes(term, has_intercept)
    floor, origin = term.memo["extremes"]["floor"], term.memo["extremes"]["origin"]
    return (floor, origin) if math.isfinite(floor + origin) else None


def stays_sparse(design: Design, term: DataTerm) -> bool:
    """Whether a fit reads the stored entries alone. Least squares gains more from a dense Gram matrix."""
    matrix = design.matrix
    is_thin = matrix.sparse and matrix.nnz < LEAST_DENSITY * matrix.n * matrix.d
    return is_thin and isinstance(term, RowTerm) and term.n_outputs == 1 and not term.is_quadratic


class Centred:
    """Under an intercept the columns are centred, and so is y under least squares."""

    def __init__(self, design: Design, term: RowTerm) -> None:
        self.design, self.term, self.has_intercept = design, term, design.means is not None
        self.level, self.hidden, self.targets = 0.0, 0.0, None
        if term.is_quadratic:
            y = term.targets if term.offset is None else term.targets - term.offset[:, 0]
            self.level = float(term._shares.dot(y)) if self.has_intercept else 0.0
            self.targets = y - self.level
            if term.offset is not None:
                self.hidden = math.sqrt(term._shares.dot(y * y))
        matrix, means, scales = design.unscaled, design.means, design.scales
        centres = means if means is None or scales is None else means / scales
        if isinstance(matrix, ColumnMajor) and not matrix.sparse:
            self.panels = Panels(matrix.lines, True, centres, scales, self.targets)
        else:
            self.panels = Panels(cast(Lines, matrix.rows), False, centres, scales, self.targets)
        self._has_kept = False

    def keep_panels(self) -> None:
        """For a fit that makes many passes."""
        if not (self._has_kept or stays_sparse(self.design, self.term)):
            matrix, self._has_kept = self.design.matrix, True
            self.panels.keep(max(LEAST_KEPT, int(KEPT_SHARE * matrix.nnz * matrix._dtype.itemsize / 8)))

    def gram_fit(
        self, gram: Floats, held_out: Floats | None, form: Floats, strengths: Floats, run: Run
    ) -> Fit | None:
        """From mean Gram matrices of the panels. None if y is too far from zero."""
        if not self.level**2 < FAR_MEAN**2 * gram.item(-1):
            return None
        fit = GramFit(gram, held_out, self.has_intercept, self.term.n_samples, self.level, self.hidden, run)
        if is_ridge_path(form, len(strengths)):
            fit.guesses = ridge_points(gram, form[1], strengths)
        return fit

    def row_fit(self, term: RowTerm, held_out: Floats | None, spreads: Floats, run: Run) -> Fit | None:
        """Under this term's weights. None if the loss has no floor."""
        if (known := floor_and_origin(term, self.has_intercept)) is None:
            return None
        if self.targets is not None:
            term = term.replace(targets=self.targets, offset=None)
            term.offset_size = self.hidden
        if stays_sparse(self.design, term):
            return SparseFit(self.design, self.panels, term, held_out, spreads, *known, run)
        self.keep_panels()
        return RowFit(self.panels, term, held_out, spreads, self.has_intercept, *known, run)

    def _fits(self, form: Floats, strengths: Floats, run: Run) -> Iterator[Fit | None]:
        """Those of all the rows. The rows themselves keep the digits that a Gram matrix loses."""
        if self.term.is_quadratic:
            gram = self.panels.grams(self.term._shares, None, 1, run)[0]
            if (fit := self.gram_fit(gram, None, form, strengths, run)) is not None:
                fit.passes = 1
            yield fit
        yield self.row_fit(self.term, None, np.sqrt(np.append(self.design.variances, 1.0)), run)

    def descent(
        self, form: Floats, strengths: Floats, start: Floats | None, run: Run, fit: Fit | None = None
    ) -> Descent:
        """Under this fit or, by default, on all the rows."""
        fits = self._fits(form, strengths, run) if fit is None else iter([fit])
        return Descent(fits, form, strengths, start, self.design.means, self.level, self.term.n_outputs, run)

    def solve(self, form: Floats, strengths: Floats, start: Floats | None, run: Run) -> Floats:
        """The rows of `Descent.solutions` that could be proved. Passes that proved nothing go to the run."""
        descent = self.descent(form, strengths, start, run)
        descent.follow(len(strengths))
        run.passes += descent.passes
        return descent.solutions[: descent.count]
