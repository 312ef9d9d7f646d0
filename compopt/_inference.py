"""Standard errors of a fit with no penalty or a quadratic one: the sandwich A⁻¹ B A⁻¹.

A is the Hessian of the summed loss and the penalty, and B is the variance of the summed gradient. Both are
formed on centred columns, which keeps their digits.
"""

import itertools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import scipy.sparse

from compopt._members import declared, is_bundled
from compopt.loss import Binomial, Gamma, Logistic, Multinomial, NegativeBinomial, Poisson, Tweedie
from compopt.problem import LinearProblem
from compopt.problem._margin import MatrixProblem
from compopt.problem._parts import design_of, parts_of, term_of
from compopt.problem._row_term import RowTerm
from compopt.problem._term import column_of
from compopt.result import Result
from compopt.run import Run
from compopt.typing import Array, Floats, Indices

#: The most coefficients. Each of several square matrices then takes 200 MB.
MOST = 5000
#: A direction with this share of the largest curvature is flat. The errors would keep about four digits.
FLAT = 1e-12
#: A coefficient is not identified if the flat directions hold this share of it.
LOOSE = 1e-5
#: The clusters whose sums are held at once.
BLOCK = 4096
#: The families whose dispersion is 1, and those whose Hessian is not its own expectation.
UNIT_DISPERSION = (Logistic, Multinomial, Binomial, Poisson, NegativeBinomial)
NOT_CANONICAL = (Gamma, Tweedie, NegativeBinomial)


def refusal(problem: MatrixProblem) -> str | None:
    """Why the fits of this problem have no valid standard errors, if they have none."""
    form = declared(problem.prox).separable_form(problem.shape)
    if form is None or form.l1[form.lower < form.upper].any():
        return (
            "the penalty is not quadratic in each coefficient by itself, as a ridge is. One that selects has "
            "picked the features that look best on these rows, so their errors would be too small. Fit with "
            "l2 alone, or refit the chosen features on other rows"
        )
    if (np.isfinite([form.lower, form.upper]).any(axis=0) & (form.lower < form.upper)).any():
        return "the coefficients have bounds, near which an estimate is not normally distributed"
    if isinstance(problem, LinearProblem) and not term_of(problem).is_smooth:
        return f"the loss {problem.loss!r} is not smooth, so it has no Hessian"
    if problem.n_outputs > 1 and not (
        isinstance(problem, LinearProblem) and term_of(problem).has_exact_hessian
    ):
        return "the loss has several outputs, and its Hessian is not known"
    if problem.size > MOST:
        return f"there are {problem.size:,} coefficients, and the limit is {MOST:,}"
    return None


def standard_errors(
    problem: MatrixProblem,
    result: Result,
    total: float,
    run: Run,
    *,
    robust: bool = False,
    clusters: Indices | None = None,
    pairs: Sequence[int] = (),
) -> Floats:
    """A row for each feature and then any intercept, and a column for each output. NaN where unidentified.

    The problem has no `refusal`. `total` is the sum of the caller's weights, and `clusters` numbers each
    row's from 0. Under the softmax the errors are those of coefficients that sum to zero over the classes.
    A feature in `pairs` gets the error of its coefficient less that of the feature before it.
    """
    point = problem.join(result.x, result.intercept)
    robust = robust or clusters is not None
    rows = (_Rows if isinstance(problem, LinearProblem) else _Coupled)(problem, point, total, robust, run)
    form, k = declared(problem.prox).separable_form(problem.shape), problem.n_outputs
    assert form is not None
    extra = np.zeros(k * problem.has_intercept)
    is_held = np.append(np.repeat(form.lower == form.upper, k), extra) > 0
    hessian = rows.hessian() * np.outer(~is_held, ~is_held)
    ridge = total * np.append(np.repeat(form.l2, k), extra) * ~is_held
    contrasts = _contrasts(problem, pairs)
    contrasts[:, is_held] = 0
    inverse, is_loose = _invert(hessian + np.diag(ridge), contrasts)
    used = float(np.vdot(inverse, hessian))  # the effective number of coefficients
    influence = contrasts @ inverse
    middle = rows.scatter(clusters, used) if robust else hessian
    variances = np.einsum("ij,ij->i", influence @ middle, influence).reshape(-1, k)
    errors = np.sqrt(np.maximum(variances, 0) * (1 if robust else rows.dispersion(used)))
    errors[(is_loose | is_held).reshape(-1, k)] = np.nan
    if result.status == "no_minimiser":
        errors[result.options["unbounded_columns"] or slice(problem.shape[0], None)] = np.nan
    return errors


def _contrasts(problem: MatrixProblem, pairs: Sequence[int]) -> Floats:
    """The caller's coefficients and intercepts, as combinations of those of the scaled, centred columns."""
    design, d, k = design_of(problem), problem.shape[0], problem.n_outputs
    table = np.eye(d + problem.has_intercept)
    if design.scales is not None:
        table[:d, :d] *= design.scales
    if design.means is not None:
        table[d, :d] = -design.means
    for j in pairs:
        table[j] -= table[j - 1]
    is_softmax = isinstance(problem, LinearProblem) and term_of(problem).is_softmax
    return np.asarray(np.kron(table, np.eye(k) - is_softmax / k))


def _invert(matrix: Floats, contrasts: Floats) -> tuple[Floats, Array]:
    """A generalised inverse, and which contrasts depend on the choice of one."""
    diagonal = np.diag(matrix)
    scales = 1 / np.sqrt(np.where(diagonal > 0, diagonal, diagonal.max() or 1.0))
    values, vectors = np.linalg.eigh(matrix * np.outer(scales, scales))
    is_flat, scaled = values <= FLAT * values[-1], contrasts * scales
    is_loose = np.linalg.norm(scaled @ vectors[:, is_flat], axis=1) > LOOSE * np.linalg.norm(scaled, axis=1)
    root = scales[:, None] * vectors[:, ~is_flat] / np.sqrt(values[~is_flat])
    return root @ root.T, is_loose


def _members(clusters: Indices, factors: Floats) -> Any:
    """Clusters × rows, with each row's factor."""
    return scipy.sparse.csr_array((factors, (clusters, np.arange(len(clusters)))))


class _Rows:
    """The two matrices of a linear model, whose rows are independent, or independent between clusters."""

    def __init__(self, problem: Any, point: Floats, total: float, robust: bool, run: Run) -> None:
        self.design, self.run = design_of(problem), run
        self.term: RowTerm = term_of(problem)
        term, loss, margins = self.term, self.term.loss, declared(problem).margins(point, run)
        self.scale = total / problem.n_samples  # from the problem's weights to the caller's
        self.n = np.count_nonzero(term.weighted(np.ones(problem.n_samples)))
        z = margins if term.n_outputs > 1 else margins[:, 0]
        self.slopes = np.reshape(loss.derivative(z, term.targets), margins.shape)
        self.is_expected = not robust and term.is_bundled and isinstance(loss, NOT_CANONICAL)
        # Fisher's information: the curvature is linear in y, so its mean is that at the mean.
        self.curvature = (term.replace(targets=loss.predict(z)) if self.is_expected else term).hessian(
            margins
        )

    def hessian(self) -> Floats:
        k = self.term.n_outputs
        columns = [self.scale * self.term.weighted(column_of(self.curvature, c, k)) for c in range(k)]
        return self._blocks(lambda a, b: columns[a][:, b])

    def dispersion(self, used: float) -> Floats | float:
        """Pearson's estimate. For a loss that is no likelihood, the ratio of the two matrices' sizes."""
        term, spare = self.term, self._spare(used)
        if is_bundled(term.loss) and isinstance(term.loss, UNIT_DISPERSION):
            return 1.0
        scalars = self.curvature.scalars[:, None]
        typical = scalars if self.is_expected else term.weighted(scalars).mean()
        if spare < 0.5 or not np.all(typical):
            return np.nan
        return self.scale * term.weighted(self.slopes**2 / typical).sum(axis=0) / spare

    def scatter(self, clusters: Indices | None, used: float) -> Floats:
        scores = self.scale * self.term.weighted(self.slopes)
        if clusters is None:
            return self._blocks(lambda a, b: scores[:, a] * scores[:, b])
        X, means = self.design.matrix._array(), self.design.means
        X = X.tocsr() if self.design.matrix.sparse else X
        members, total = [_members(clusters, own) for own in scores.T], np.zeros(())
        for first in range(0, clusters.max() + 1, BLOCK):
            sums = np.stack([_sums(one[first : first + BLOCK], X, means) for one in members], axis=2)
            total = total + (flat := sums.reshape(len(sums), -1)).T @ flat
        # The usual correction for few clusters, as in Stata and statsmodels.
        count, spare = len(np.unique(clusters[self.term.counted])), self._spare(used)
        return total * (count / (count - 1) * (self.n - 1) / spare if spare >= 0.5 else np.nan)

    def _spare(self, used: float) -> float:
        """The residual degrees of freedom of each output. One of a softmax's outputs is redundant."""
        return self.n - used / (self.term.n_outputs - self.term.is_softmax)

    def _blocks(self, weights_of: Callable[[int, int], Floats]) -> Floats:
        """The Gram matrix under the weights of each pair of outputs, laid out like a flat point."""
        design, k = self.design, self.term.n_outputs
        size = design.matrix.d + (design.means is not None)
        total = np.zeros((size, k, size, k))
        for a, b in itertools.combinations_with_replacement(range(k), 2):
            weights = weights_of(a, b)
            for sign in (1, -1):
                if len(rows := np.flatnonzero(sign * weights > 0)):
                    total[:, a, :, b] += sign * design.matrix._gram(
                        rows, sign * weights[rows], design.means, self.run.n_threads, lambda: None
                    )
            total[:, b, :, a] = total[:, a, :, b]
        constant = np.flatnonzero(design.is_constant)  # all that centring leaves of them is rounding
        total[constant] = total[:, :, constant] = 0
        return total.reshape(size * k, -1)


def _sums(members: Any, X: Any, means: Floats | None) -> Floats:
    """Each cluster's gradient, in the centred columns."""
    sums, totals = members @ X, members.sum(axis=1)
    sums = sums.toarray() if scipy.sparse.issparse(sums) else sums
    return sums if means is None else np.column_stack([sums - np.outer(totals, means), totals])


class _Coupled:
    """Those of any other data term, which is taken for a negative log likelihood over n."""

    def __init__(self, problem: Any, point: Floats, total: float, robust: bool, run: Run) -> None:
        self.problem, self.point, self.total, self.run = problem, point, total, run

    def hessian(self) -> Floats:
        snapshot = self.problem.snapshot(self.point, self.run)
        return self.total * declared(self.problem).hessian(snapshot, self.run)

    def dispersion(self, used: float) -> float:
        return 1.0

    def scatter(self, clusters: Indices | None, used: float) -> Floats:
        design, term = parts_of(self.problem)  # type: ignore[misc]
        X = design.matrix._array()
        margins = declared(self.problem).margins(self.point, self.run)
        scores = term.score_residuals(margins, np.asarray(X.toarray() if design.matrix.sparse else X, float))
        if scores is None:
            raise ValueError(f"a {type(term).__name__} has no score_residuals, which robust errors need")
        scores = scores if clusters is None else _members(clusters, np.ones(len(clusters))) @ scores
        return self.total**2 * (scores.T @ scores)
