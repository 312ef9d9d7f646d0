"""The Problem interface."""

import abc
import copy
import math
from collections.abc import Callable, Iterator
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from compopt import registry
from compopt._checks import check_array
from compopt._kernels.sampling import Sampler, Stratified
from compopt._members import declaration, declared
from compopt._memory import aligned, as_floats
from compopt._parallel.threads import hold_cores, usable_threads
from compopt.problem._metric import DiagonalMetric, Metric
from compopt.problem._records import Estimator, MarginForm, Plan, Snapshot
from compopt.prox import ElasticNet, Prox
from compopt.prox._composed import has_exact_prox
from compopt.prox._probing import NULL_STEP
from compopt.run import Run
from compopt.typing import Floats, Indices

#: The relative error of a mean of many terms, each good to its last digit or two.
SUM_ROUNDING = 2e-15
#: A loop is stratified if it draws within this factor of n rows, and a pass takes at least so many batches.
#: A shorter one would not repay the list of its rows, and for a longer one the list would be large.
STRATIFIED = 8


class _Abilities:
    """Those that a problem has unless it declares its own: none, without a `batch_gradient`."""

    def __get__(self, problem: "Problem | None", kind: type["Problem"]) -> frozenset[str]:
        lacks_batches = problem is not None and kind.batch_gradient is Problem.batch_gradient
        return frozenset(() if lacks_batches else ("inner_steps", "batches"))


class Problem(abc.ABC):
    """P(x) = f(x) + R(x), for a smooth convex f, which is usually a mean over rows, and a convex R.

    A subclass defines `snapshot`, and `batch_gradient` if f has rows to sample; the other operations are
    built on those two. A problem never changes once it is made, so solves in several threads can share one.

    Parameters
    ----------
    n_samples : int
    shape : tuple of int
        That of x.
    prox : Prox, str or None
        R.
    intercept : bool, default False
        Whether a flat point ends in an unpenalised number for each output.

    Attributes
    ----------
    abilities : frozenset of str
        What solvers may ask for, to be matched with `Solver.needs`. "inner_steps" is a variance-reduced
        inner loop, and "batches" one in which each step draws on all the rows. With "derivatives", a
        snapshot keeps those of each row. "data" is the rows and columns of a `LinearProblem`, and
        "columns" either that or a `margin_form`. "hessian" and "subset" are the methods of those names.
    least_value : float
        A lower bound on f, if one is known. With it, there is a gap under a norm such as L1.
    has_intercept : bool
    n_outputs : int
        k, the columns of x. For a linear model it is the number of margins per row.
    size : int
        The length of a flat point, which holds the coefficients in C order and then any intercepts.
    """

    abilities: frozenset[str] = _Abilities()  # type: ignore[assignment]
    least_value = -math.inf

    def __init__(
        self, n_samples: int, shape: tuple[int, ...], prox: Prox | str | None, intercept: bool = False
    ) -> None:
        if isinstance(prox, str):
            prox = registry.create("prox", prox)
        if prox is not None and not isinstance(prox, Prox):
            raise TypeError(f"prox must be a compopt.Prox instance, a name or None, not {prox!r}")
        self.prox = ElasticNet() if prox is None else prox
        self.prox.check_shape(shape)
        self.n_samples, self.shape, self.has_intercept = n_samples, shape, intercept
        self.n_outputs = math.prod(shape[1:])
        self.size = math.prod(shape) + intercept * math.prod(shape[1:])

    @declaration
    def traits(self) -> frozenset[str]:
        """What makes it hard, to be matched with `Solver.takes`: "nonsmooth" f, and "nonconvex" R.

        R is "composite" if it is a sum, or a penalty of L x, with no exact prox.
        """
        if not has_exact_prox(self.prox):
            return frozenset({"composite"})
        return frozenset() if declared(self.prox).convex else frozenset({"nonconvex"})

    def with_prox(self, prox: Prox | str | None) -> Self:
        """The same f under another R, without checking or reading the data again.

        Parameters
        ----------
        prox : Prox, str or None

        Returns
        -------
        Problem
        """
        other = copy.copy(self)
        Problem.__init__(other, self.n_samples, self.shape, prox, self.has_intercept)
        return other

    def objective(self, x: ArrayLike, intercept: ArrayLike = 0.0) -> float:
        """Compute P(x).

        Parameters
        ----------
        x : array_like
            The coefficients, in the caller's units.
        intercept : float or array_like, default 0.0

        Returns
        -------
        float
        """
        with hold_cores():
            return self.snapshot(self.join(x, intercept), Run(n_threads=usable_threads())).objective

    def join(self, x: ArrayLike, intercept: ArrayLike = 0.0, name: str = "x") -> Floats:
        """Check coefficients and an intercept, and lay them out as a new flat point.

        Parameters
        ----------
        x : array_like
            The coefficients, in the caller's units.
        intercept : float or array_like, default 0.0
        name : str
            What to call x in an error.

        Returns
        -------
        ndarray of shape (size,)
        """
        coefficients = check_array(name, x, self.shape).ravel()
        offsets = check_array("intercept", intercept, self.shape[1:] if np.ndim(intercept) else ())
        if not self.has_intercept and offsets.any():
            raise ValueError("an intercept was given, but the problem has none")
        point = np.empty(self.size)
        point[: len(coefficients)], point[len(coefficients) :] = (
            coefficients,
            offsets if self.has_intercept else 0,
        )
        return point

    def split(self, point: Floats) -> tuple[Floats, float | Floats]:
        """Copy a flat point's parts, in the caller's units.

        Parameters
        ----------
        point : ndarray
            A flat point.

        Returns
        -------
        x : ndarray
        intercept : float or ndarray
        """
        offsets = (
            point[math.prod(self.shape) :].copy() if self.has_intercept else np.zeros(self.shape[1:] or 1)
        )
        return self.coefficients(point).copy(), offsets if self.shape[1:] else float(offsets[0])

    def coefficients(self, point: Floats) -> Floats:
        """View the part of a flat point that R sees.

        Parameters
        ----------
        point : ndarray
            A flat point, or a gradient.

        Returns
        -------
        ndarray
            In the shape of x.
        """
        return point[: math.prod(self.shape)].reshape(self.shape)

    def penalty(self, point: Floats) -> float:
        """Compute R.

        Parameters
        ----------
        point : ndarray
            A flat point.

        Returns
        -------
        float
        """
        return float(self.prox(self.coefficients(point)))

    def project(self, point: Floats) -> Floats:
        """Bring a point into the domain of R.

        Parameters
        ----------
        point : ndarray
            A flat point.

        Returns
        -------
        ndarray
            The point itself if R is finite there, and otherwise the nearest one where it is. A "composite"
            R cannot project, and leaves the point as it is.
        """
        return (
            self.prox_step(point, np.zeros(self.size), NULL_STEP)
            if has_exact_prox(self.prox) and self.penalty(point) == math.inf
            else point
        )

    def prox_step(
        self, point: Floats, slope: Floats, step_size: float, metric: Metric | None = None
    ) -> Floats:
        """Take a proximal step, which leaves the intercept unpenalised.

        Parameters
        ----------
        point, slope : ndarray
            A flat point, and an estimate of the gradient there.
        step_size : float
        metric : Metric, optional
            The norm of the step, such as a plan's. By default it is Euclidean.

        Returns
        -------
        ndarray
            The minimiser over u of slope·u + R(u) + ‖u - point‖² / (2 step_size).
        """
        return (metric or Plan.metric).descend(self.prox, self.shape, point, slope, step_size)

    def rounding(self, snapshot: Snapshot) -> float:
        """Bound how far rounding may have moved an objective.

        Parameters
        ----------
        snapshot : Snapshot

        Returns
        -------
        float
        """
        penalty = abs(snapshot.objective - snapshot.value)
        return SUM_ROUNDING * (abs(snapshot.value) + penalty) + snapshot.margin_error

    @abc.abstractmethod
    def snapshot(self, point: Floats, run: Run) -> Snapshot:
        """Compute the objective and the full gradient, in one pass.

        Parameters
        ----------
        point : ndarray
            A flat point.
        run : Run
            Its `passes` grow by 1.

        Returns
        -------
        Snapshot
        """

    def batch_gradient(
        self,
        point: Floats,
        rows: Indices,
        run: Run,
        reference: Snapshot | None = None,
        importance: Floats | None = None,
    ) -> Floats:
        """Compute the mean over some rows of importance_i (∇f_i(point) - ∇f_i(reference.point)).

        Parameters
        ----------
        point : ndarray
            A flat point.
        rows : ndarray of int
            They may repeat.
        run : Run
            The rows are added to its `passes`.
        reference : Snapshot, optional
            Without it, nothing is subtracted.
        importance : ndarray, optional
            One factor for each of the rows, as `batches` gives them.

        Returns
        -------
        ndarray
            Laid out like a flat point.
        """
        raise TypeError(f"a {type(self).__name__} cannot draw a batch from its rows: it lacks 'batches'")

    def inner_steps(
        self,
        snapshot: Snapshot,
        plan: Plan,
        count: int,
        run: Run,
        *,
        start: Floats | None = None,
        estimator: Estimator = "svrg",
        average: bool = False,
    ) -> Floats:
        """Take steps y <- prox(y - h v), for estimates v of the gradient from batches.

        Parameters
        ----------
        snapshot : Snapshot
            The reference point x, with its gradient g.
        plan : Plan
        count : int
            The number of steps. Fewer are taken if the run's time is up.
        run : Run
            The solve under way.
        start : ndarray, optional
            The first y. By default it is the snapshot's point.
        estimator : {"svrg", "saga", "sgd"}
            "svrg" is g plus the batch's mean of ∇f_i(y) - ∇f_i(x). "saga" also moves the snapshot's
            gradient and derivatives, in place, to the rows that it has seen. "sgd" is the batch's mean of
            ∇f_i(y).
        average : bool
            Return the mean of the iterates after each step, and not the last.

        Returns
        -------
        ndarray
            A flat point.
        """
        if estimator == "saga":
            raise TypeError(f"{type(self).__name__} keeps no derivatives for SAGA to refresh")
        y = snapshot.point if start is None else start
        is_newton_step = count == 1 and y is snapshot.point and not isinstance(plan.metric, DiagonalMetric)
        if is_newton_step and estimator == "svrg":  # its batch would hold every row, and not be read
            return plan.metric.descend(self.prox, self.shape, y, snapshot.gradient, plan.step_size)
        total, taken = np.zeros(self.size), 0
        for rows, importance in self._draw(plan, count, plan.batch_size, run):
            if estimator == "sgd":
                slope = self.batch_gradient(y, rows, run, None, importance)
            elif y is snapshot.point:  # the batch's term is zero, so its rows need not be read
                slope = snapshot.gradient
            else:
                slope = snapshot.gradient + self.batch_gradient(y, rows, run, snapshot, importance)
            y = plan.metric.descend(self.prox, self.shape, y, slope, plan.step_size)
            total, taken = total + y, taken + 1
            if not np.isfinite(y).all():
                break
        return self.project(total / taken) if average and taken else y

    def _flat(self, point: Floats) -> Floats:
        """A solver's point, fit for the kernels, which trust its size."""
        if np.shape(point) != (self.size,):
            raise ValueError(f"a flat point must have shape ({self.size},), not {np.shape(point)}")
        return as_floats(point)

    def _batch(self, rows: Indices, importance: Floats | None) -> Indices:
        """A solver's rows, likewise."""
        rows = aligned(np.ascontiguousarray(rows, dtype=np.intp))
        if rows.ndim != 1 or not rows.size or not 0 <= rows.min() <= rows.max() < self.n_samples:
            raise ValueError(f"rows must be a non-empty vector of numbers from 0 to {self.n_samples - 1}")
        if importance is not None and np.shape(importance) != rows.shape:
            raise ValueError("importance must hold one number for each of the rows")
        return rows

    def batches(self, plan: Plan, count: int, run: Run) -> Iterator[tuple[Indices, Floats | None]]:
        """Draw the batches of some steps, until the run's time is up.

        Parameters
        ----------
        plan : Plan
            It gives their size and the sampling distribution.
        count : int
        run : Run

        Yields
        ------
        rows : ndarray of int
        importance : ndarray or None
            The factors that keep a mean over the rows unbiased, for `batch_gradient`; None if all are 1.
        """
        return self._draw(plan, count, plan.batch_size, run)

    def _draw(
        self, plan: Plan, count: int, most_rows: int, run: Run
    ) -> Iterator[tuple[Indices, Floats | None]]:
        """The batches of `count` steps, in slices of whole batches, until the run's time is up."""
        n, b = self.n_samples, plan.batch_size
        sampler: Sampler | Stratified
        if plan.stratified and n / STRATIFIED <= count * b <= STRATIFIED * n < 2**32 and STRATIFIED * b <= n:
            sampler = Stratified(n, b, count, run.new_seed(), plan.law)
        else:
            sampler = Sampler(n, b, run.new_seed(), plan.law)
        steps = max(1, most_rows // plan.batch_size)
        for first in range(0, count, steps):
            if first and run.expired():
                return
            yield sampler.draw(min(steps, count - first), run.n_threads)

    def row_smoothness(self) -> Floats | None:
        """The Lipschitz constant of each ∇f_i, or None if they are not known."""
        return None

    def hessian(self, snapshot: Snapshot, run: Run) -> Floats:
        """Form the Hessian of f, for a problem that declares the ability "hessian".

        Without it, a problem that is not linear has its Hessian found by differences of gradients.

        Parameters
        ----------
        snapshot : Snapshot
        run : Run

        Returns
        -------
        ndarray of shape (size, size)
        """
        raise TypeError(f"a {type(self).__name__} lacks 'hessian': use compopt.curvature.hessian")

    def margin_form(self) -> MarginForm:
        """Give f as a function of margins, for a problem that declares "columns" and is no linear model.

        Returns
        -------
        MarginForm
        """
        raise TypeError(f"a {type(self).__name__} has no margin form")

    def subset(self, rows: Indices) -> Self:
        """Make the problem on some of the rows, for one that declares "subset". Cross-validation needs it.

        Parameters
        ----------
        rows : ndarray of int

        Returns
        -------
        Problem
        """
        raise TypeError(f"a {type(self).__name__} lacks 'subset', so its rows cannot be split")

    def held_out_loss(self, train: Indices, test: Indices) -> Callable[[Floats], float]:
        """Make the score of a fold. By default it is f on the `subset` that is held out.

        Parameters
        ----------
        train, test : ndarray of int
            The rows that a point is fitted to, and those on which it is judged.

        Returns
        -------
        callable
            Takes a flat point, and returns a mean loss over the held-out rows.
        """
        part = declared(declared(self).subset(test)).with_prox(None)
        return lambda point: part.snapshot(part.join(*self.split(point)), Run()).value

    def restrict(self, features: Indices, run: Run) -> "Problem | None":
        """Make the problem in some of the features, with the others at zero. A working set needs it.

        Parameters
        ----------
        features : ndarray of int
            In rising order. R is to be `prox.restrict(features)`.
        run : Run

        Returns
        -------
        Problem or None
            None, the default, if that would save nothing.
        """
        return None

    def unbounded_columns(self, snapshot: Snapshot, run: Run) -> list[int] | None:
        """Look for a direction along which P falls for ever, before a run is called converged.

        Parameters
        ----------
        snapshot : Snapshot
        run : Run

        Returns
        -------
        list of int or None
            The features that it involves, or None if there is none. The certificate searches a linear model
            itself, and a data term with `pairs`. Of any other problem that does not override this, it
            reports that it cannot tell.
        """
        return None

    # The rest serves the tuning and the certificate.

    def _extrapolate(
        self, point: Floats, older: Snapshot, newer: Snapshot, length: float, run: Run
    ) -> Snapshot:
        """A snapshot to run inner steps from at `point`, which is near newer + length (newer - older)."""
        return self.snapshot(point, run)
