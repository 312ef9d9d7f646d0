"""The terms of a problem's penalty, side by side."""

import copy
import dataclasses
import functools
import itertools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse

from compopt import _costs
from compopt._kernels.primal_dual import Stepper
from compopt._members import declared, is_bundled, overrides
from compopt.curvature import DiagonalMetric, diagonal_metric, pass_cost
from compopt.curvature._sparse import has_sparse_hessian, sparse_hessian
from compopt.problem import LinearProblem, Plan, Problem, Snapshot
from compopt.problem._base import SUM_ROUNDING
from compopt.problem._designed import DesignedProblem
from compopt.problem._linear_base import LinearBase
from compopt.problem._margin import MatrixProblem
from compopt.problem._parts import checked_point, design_of, draws, is_its_parts, kernel_model, term_of
from compopt.prox import ElasticNet, SeparableForm
from compopt.prox._composed import has_exact_prox, relaxed
from compopt.prox._scaled_bounds import has_bounds_with_units
from compopt.prox._terms import Term, terms_of
from compopt.run import Run
from compopt.typing import Floats, Indices

#: Steps of the power method on L, and the margin for what they leave: the top of its spectrum is crowded.
POWER_STEPS, MARGIN = 15, 1.1
#: The nanoseconds of a step: in Python, for each entry of L, and for each multiplier.
STEP_COST, ENTRY_COST, MULTIPLIER_COST = 6e4, 2.0, 4.0
#: Sampled steps return to Python, where Ctrl-C is heard, after about so many nanoseconds.
SLICE = 2e7


@dataclasses.dataclass(frozen=True)
class SplitSnapshot(Snapshot):
    """Its objective takes each term at the nearest point of its domain, which is `violation` away."""

    splitting: Any = None
    multipliers: Floats | None = None
    violation: float = 0.0


class Splitting:
    """A problem's penalty as Σ h_i(K_i x). K_0 is the identity, h_0 is called R, and the other K_i make up L.

    K multiplies a flat point. A vector of multipliers has one number for each of its rows.

    Parameters
    ----------
    problem : Problem

    Attributes
    ----------
    size : int
        The rows of K.
    n_coefficients : int
        Those of K_0.
    step_cost : float
        The nanoseconds that a step of `stepper` is expected to take.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem, self.terms = problem, terms_of(problem.prox, problem.shape)
        ends = np.cumsum([0, *(math.prod(term.shape) for term in self.terms)]).tolist()
        self.spans, self.size = [slice(*pair) for pair in itertools.pairwise(ends)], ends[-1]
        self.n_coefficients = ends[1]
        self._factor_cost: float | None = None
        self.is_stored = all(scipy.sparse.issparse(term.L) for term in self.terms[1:])
        entries = sum(getattr(term.L, "nnz", 0) for term in self.terms[1:])
        self.step_cost = STEP_COST + ENTRY_COST * entries + MULTIPLIER_COST * self.size

    @functools.cached_property
    def L(self) -> Any:
        """As a CSR matrix over the coefficients, or None if a term has an operator."""
        blocks = [term.L for term in self.terms[1:]] or [scipy.sparse.csr_array((0, self.n_coefficients))]
        if not self.is_stored:
            return None
        return scipy.sparse.vstack(blocks, format="csr") if blocks[1:] else blocks[0]

    @functools.cached_property
    def _transposes(self) -> list[tuple[Any, slice]]:
        return [(term.L.T, span) for term, span in zip(self.terms[1:], self.spans[1:], strict=True)]

    @functools.cached_property
    def form(self) -> SeparableForm:
        """The formula of each row's term. It is NaN where the term is not separable."""
        table = np.full((4, self.size), np.nan)
        for term, span in zip(self.terms, self.spans, strict=True):
            if is_bundled(term.prox) and (form := term.prox.separable_form(term.shape)) is not None:
                table[:, span] = np.repeat(form, math.prod(term.shape[1:]), axis=1)
        return SeparableForm(*table)

    @property
    def is_separable(self) -> bool:
        """Whether `form` describes every term."""
        return all(isinstance(term.prox, ElasticNet) and is_bundled(term.prox) for term in self.terms)

    def multiply(self, point: Floats) -> Floats:
        """Compute K x.

        Parameters
        ----------
        point : ndarray
            A flat point.

        Returns
        -------
        ndarray
        """
        x = point[: self.n_coefficients]
        return np.concatenate([x, *(term.L @ x for term in self.terms[1:])])

    def multiply_transposed(self, multipliers: Floats) -> Floats:
        """Compute Kᵀu.

        Parameters
        ----------
        multipliers : ndarray

        Returns
        -------
        ndarray
            Laid out like a flat point.
        """
        total = np.zeros(self.problem.size)
        total[: self.n_coefficients] = multipliers[: self.n_coefficients]
        for transpose, span in self._transposes:
            total[: self.n_coefficients] += transpose @ multipliers[span]
        return total

    def objection(self) -> str | None:
        """Say why no solver can take the problem term by term, or give None."""
        problem = self.problem
        if isinstance(problem, LinearBase) and not isinstance(problem, LinearProblem):
            return "multipliers are proved only on rows that are in memory, and these are on a cluster"
        is_stated = isinstance(problem, DesignedProblem) and declared(problem).standardize == "penalty"
        if is_stated and not has_exact_prox(problem.prox) and any(self._has_bounds(t) for t in self.terms):
            return "standardize='penalty' cannot keep the bounds of a sum or of L x in the units of X"
        return None

    @staticmethod
    def _has_bounds(term: Term) -> bool:
        is_composed = term.L is not None and isinstance(term.prox, ElasticNet) and term.prox._bounded
        return is_composed or has_bounds_with_units(term.prox)

    @functools.cached_property
    def smooth(self) -> Problem:
        """The problem with no penalty."""
        return Problem.with_prox(self.problem, None)

    def gradient(self, point: Floats, run: Run) -> Floats:
        """Compute ∇f, which may take less than a snapshot.

        Parameters
        ----------
        point : ndarray
            A flat point.
        run : Run

        Returns
        -------
        ndarray
        """
        problem = self.smooth
        if isinstance(problem, LinearProblem) and not overrides(problem, "snapshot"):
            if has_sparse_hessian(problem) and term_of(problem).is_quadratic:
                run.passes += 1
                return self._affine[0] @ point + self._affine[1]
            if not design_of(problem).matrix._reads_rows:
                derivatives = term_of(problem).evaluate(MatrixProblem.margins(problem, point, run))[1]
                return MatrixProblem.multiply_transposed(problem, derivatives, run)
        return problem.snapshot(point, run).gradient

    @functools.cached_property
    def _affine(self) -> tuple[Any, Floats]:
        """The Hessian of least squares, and its gradient at zero."""
        origin = self.smooth.snapshot(np.zeros(self.problem.size), Run())
        return sparse_hessian(self.smooth, origin, 0.0), origin.gradient

    def answer(self, snapshot: Snapshot, multipliers: Floats | None, run: Run) -> Snapshot:
        """Make what a solver's epoch returns: a snapshot with multipliers, from which a gap is proved.

        Parameters
        ----------
        snapshot : Snapshot
            Of `smooth`, or of the problem.
        multipliers : ndarray or None
            They are checked, so poor ones mislead no one.
        run : Run

        Returns
        -------
        Snapshot
            Its objective is finite even where a constraint on L x is not yet met.
        """
        if multipliers is not None and np.shape(multipliers) != (self.size,):
            raise ValueError(f"multipliers must have shape ({self.size},), not {np.shape(multipliers)}")
        problem, point, violation = self.problem, snapshot.point, 0.0
        fields = {field.name: getattr(snapshot, field.name) for field in dataclasses.fields(Snapshot)}
        if not has_exact_prox(problem.prox):
            x, image = point[: self.n_coefficients], self.multiply(point)
            found = [relaxed(term.prox, term.L, x, part) for term, part in self.parts(image)]
            values, violations = zip(*found, strict=True)
            fields["objective"], violation = snapshot.value + sum(values), max(violations)
            # Beside its own terms, no violation is small as x goes to zero. But f cannot tell x from zero.
            if violation and 0 < np.abs(snapshot.gradient[: len(x)]) @ np.abs(x) <= SUM_ROUNDING * abs(
                snapshot.value
            ):
                origin = np.append(np.zeros(len(x)), point[len(x) :])
                if problem.penalty(origin) < np.inf:
                    return self.answer(self.smooth.snapshot(origin, run), multipliers, run)
        elif (penalty := problem.penalty(point)) == np.inf:
            fields = vars(problem.snapshot(problem.project(point), run))
        else:
            fields["objective"] = snapshot.value + penalty
        if multipliers is None and has_exact_prox(problem.prox) and isinstance(problem, LinearBase):
            return Snapshot(**fields)
        own = None if multipliers is None else multipliers.copy()
        return SplitSnapshot(**fields, splitting=self, multipliers=own, violation=violation)

    def parts(self, vector: Floats) -> list[tuple[Term, Floats]]:
        """Cut a vector over the rows of K.

        Parameters
        ----------
        vector : ndarray

        Returns
        -------
        list of tuple
            Each term, which has a `prox`, with a view of its part in the shape that the prox takes.
        """
        pairs = zip(self.terms, self.spans, strict=True)
        return [(term, vector[span].reshape(term.shape)) for term, span in pairs]

    def zeros(self, point: Floats, multipliers: Floats, lengths: Floats) -> Indices:
        """Find the entries of x that a term on copies of them would set to zero.

        Parameters
        ----------
        point, multipliers : ndarray
        lengths : ndarray
            The step of each row's prox.

        Returns
        -------
        ndarray of int
        """
        found = [np.zeros(0, np.intp)]
        for term, span in zip(self.terms[1:], self.spans[1:], strict=True):
            if (
                scipy.sparse.issparse(term.L)
                and term.L.nnz == term.L.shape[0]
                and np.diff(term.L.indptr).all()
            ):
                z = term.L @ point[: self.n_coefficients] + lengths[span] * multipliers[span]
                found.append(term.L.indices[(flat_prox(term, z, lengths[span]) == 0) & (term.L.data != 0)])
        return np.concatenate(found)

    def metric(self, snapshot: Snapshot, run: Run) -> DiagonalMetric:
        """Find a metric that evens out the features, as far as R allows.

        Parameters
        ----------
        snapshot : Snapshot
        run : Run

        Returns
        -------
        DiagonalMetric
        """
        problem = self.problem
        if not isinstance(problem, DesignedProblem) and problem.size > _costs.LARGEST_HESSIAN:
            return DiagonalMetric()  # differences would take some hundred gradients
        metric = diagonal_metric(Problem.with_prox(problem, self.terms[0].prox), snapshot, run)
        if isinstance(problem, DesignedProblem) and design_of(problem).matrix._is_probed:
            ratio = metric.intercept_scale / float(np.min(metric.scales))
            return DiagonalMetric(1.0, ratio, metric.centres)
        return metric

    def dual_steps(self, steps: Floats) -> Floats:
        """Find the longest steps Σ for the rows of L, such that ‖Σ^½ L T^½‖ <= 1.

        Parameters
        ----------
        steps : ndarray
            T, one for each coefficient.

        Returns
        -------
        ndarray
        """
        if self.size == self.n_coefficients:
            return np.zeros(0)
        inverses = self._row_sizes(steps)
        for term, part in self.parts(inverses):
            rows = part.reshape(len(part), -1)
            rows[:] = rows.max(axis=1, keepdims=True) if term.prox.scalable else rows.max()
        rates = 1 / inverses
        rates[: self.n_coefficients] = 0
        x, norm = np.random.default_rng(0).standard_normal(len(steps)), 1.0
        for _ in range(POWER_STEPS):
            x = self.multiply_transposed(rates * self.multiply(np.sqrt(steps) * x / norm))[: len(steps)]
            norm = float(np.linalg.norm(x := np.sqrt(steps) * x)) or 1.0
        return rates[self.n_coefficients :] / (MARGIN * norm)

    def _row_sizes(self, scales: Floats) -> Floats:
        """Σ_j K_ij² scales_j for each row, or an operator's mean of them. An empty row gets 1."""
        sizes = [scales]
        for term in self.terms[1:]:
            if scipy.sparse.issparse(term.L):
                sizes.append(_entrywise(term.L, 2) @ scales)
            else:
                image = term.L @ (np.sqrt(scales) * np.random.default_rng(0).standard_normal(len(scales)))
                sizes.append(np.full(len(image), np.square(image).mean()))
        joined = np.concatenate(sizes)
        return np.where(joined > 0, joined, 1.0)

    def _column_sizes(self, weights: Floats, power: int) -> Floats:
        """Σ_i |K_ij|^power weights_i for each entry of a flat point, or for an operator a guess at it."""
        total, size = np.zeros(self.problem.size), self.n_coefficients
        total[:size] = weights[:size]
        for transpose, span in self._transposes:
            if scipy.sparse.issparse(transpose):
                total[:size] += _entrywise(transpose, power) @ weights[span]
            else:
                noise = np.random.default_rng(0).standard_normal(span.stop - span.start)
                mean = np.square(transpose @ (weights[span] ** (1 / power) * noise)).mean()
                total[:size] += mean ** (power / 2)
        return total

    def stepper(self, multipliers: Floats, scales: Floats, rates: Floats) -> Callable[..., None]:
        """Make the step of Yan's PD3O (2018), for a gradient v and the multipliers r of R and u of h::

            u <- prox of Σ h* at u + Σ L (x - T (v + r + Lᵀu))
            p <- x - T (v + Lᵀu)
            r <- (p - prox of T R at p) / T
            x <- p - T r

        With a relaxation ρ, u and p move ρ times as far. It must be under 2 less half the step times the
        Lipschitz constant of v, and 1 if there is no L.

        Parameters
        ----------
        multipliers : ndarray
            Each step updates them in place, and nothing else may. With no L, it may leave them alone.
        scales, rates : ndarray
            T is a step size times `scales`, and Σ is `rates` over it. A term that is not `scalable` must have
            the same for all its entries.

        Returns
        -------
        callable
            Takes a flat point, whose coefficients it moves in place, v, the step size, and optionally ρ.
        """
        size = self.n_coefficients
        if (multipliers.shape, scales.shape, rates.shape) != ((self.size,), (size,), (self.size - size,)):
            raise ValueError(f"there must be {self.size} multipliers, {size} scales, and a rate for the rest")
        if self.is_stored and (self.size > size or self.terms[0].prox._compiled):
            return Stepper(self.terms, self.spans, self.L, multipliers, scales, rates)
        return functools.partial(self._step, multipliers, scales, rates)

    def sampled_steps(
        self, stepper: Callable[..., None], snapshot: Snapshot, plan: Plan, count: int, run: Run
    ) -> Floats | None:
        """Take steps on mS2GD's gradient estimate, with no Python between them.

        Parameters
        ----------
        stepper : callable
            From `stepper`.
        snapshot : Snapshot
            Where the steps start.
        plan : Plan
            With uniform batches, and the `DiagonalMetric` whose scales the stepper has.
        count : int
        run : Run

        Returns
        -------
        ndarray or None
            The last point. None, with no step taken, unless this is a `LinearProblem` with a stored L.
        """
        problem = self.problem
        if not (
            isinstance(stepper, Stepper) and isinstance(problem, LinearProblem) and is_its_parts(problem)
        ):
            return None
        point, gradient = (
            checked_point(problem, flat) for flat in (snapshot.point.copy(), snapshot.gradient)
        )
        if plan.law is not None or np.shape(snapshot.derivatives) != (problem.n_samples, problem.n_outputs):  # type: ignore[arg-type]
            raise ValueError("the plan's batches must be uniform, and the snapshot one of this problem")
        cost = self.step_cost / plan.batch_size + pass_cost(problem) / problem.n_samples
        model = kernel_model(problem, run)
        for rows, _ in draws(problem, plan, count, int(SLICE / cost), run):
            stepper.sample(model, point, gradient, snapshot.derivatives, rows, plan)  # type: ignore[arg-type]
            run.passes += len(rows) / problem.n_samples
        return point

    def _step(
        self,
        u: Floats,
        scales: Floats,
        rates: Floats,
        point: Floats,
        slope: Floats,
        step: float,
        relaxation: float = 1,
    ) -> None:
        """The compiled step's twin, for operators."""
        size, steps = self.n_coefficients, step * scales
        x, v = point[:size], slope[:size]
        if not len(rates):
            x -= steps * v
            x[:] = flat_prox(self.terms[0], x, steps)
            return
        lengths, pull = np.concatenate([steps, step / rates]), self.multiply_transposed(u)[:size]
        image, u[:size] = self.multiply(x - steps * (v + pull)) + lengths * u, 0
        for term, span in zip(self.terms[1:], self.spans[1:], strict=True):
            reached = (image[span] - flat_prox(term, image[span], lengths[span])) / lengths[span]
            u[span] += relaxation * (reached - u[span])
        ahead = x - steps * (relaxation * v + (relaxation - 1) * pull + self.multiply_transposed(u)[:size])
        x[:] = flat_prox(self.terms[0], ahead, steps)
        u[:size] = (ahead - x) / steps


def _entrywise(matrix: Any, power: int) -> Any:
    """|matrix|^power, which shares its indices."""
    other = copy.copy(matrix)
    other.data = np.abs(matrix.data) if power == 1 else matrix.data**power
    return other


def flat_prox(term: Term, z: Floats, steps: Floats) -> Floats:
    step = steps[:: len(steps) // term.shape[0]] if term.prox.scalable else float(steps[0])
    return np.ravel(term.prox.prox(z.reshape(term.shape), step))


def with_finite_objective(problem: Problem, snapshot: Snapshot, run: Run) -> Snapshot:
    """Under a penalty with no exact prox, a run passes through points that do not meet its constraints."""
    if has_exact_prox(problem.prox) or isinstance(snapshot, SplitSnapshot):
        return snapshot
    return Splitting(problem).answer(snapshot, None, run)
