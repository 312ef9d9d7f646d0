"""Any smooth convex f_i, as Python functions or as a compiled class."""

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from compopt._checks import as_numbers, check_array
from compopt._memory import as_floats
from compopt.errors import check_count, check_shape
from compopt.problem import _term_loops
from compopt.problem._base import Problem
from compopt.problem._metric import DiagonalMetric
from compopt.problem._records import Estimator, Plan, Snapshot
from compopt.problem.terms import Terms
from compopt.prox import Prox
from compopt.run import Run
from compopt.typing import Floats, Indices

#: The most rows in one call. It bounds the memory that the caller's functions take, and the wait for Ctrl-C.
SLICE = 1 << 14


class FiniteSumProblem(Problem):
    """(1/n) Σ f_i(x) + R(x), for any smooth convex f_i. For f_i written in Cython, see `compiled`.

    Parameters
    ----------
    value, gradient : callable
        Each takes `(x, rows)`, and gives the mean of f_i(x) or of ∇f_i(x) over an array of indices, which may
        repeat. Both arguments are read-only. Outside the domain of f, `value` should return inf or NaN.
    n_samples : int
        n.
    shape : int or tuple of int
        That of x, a vector or a matrix.
    prox : Prox or str, optional
        R.
    lipschitz : float or array_like, optional
        The Lipschitz constant of each ∇f_i, or one for all. Only step_size="theory" needs it.
    """

    def __init__(
        self,
        value: Callable[[Floats, Indices], float],
        gradient: Callable[[Floats, Indices], ArrayLike],
        n_samples: int,
        shape: int | tuple[int, ...],
        prox: Prox | str | None = None,
        *,
        lipschitz: ArrayLike | None = None,
    ) -> None:
        for name, function in (("value", value), ("gradient", gradient)):
            if not callable(function):
                raise TypeError(f"{name} must be a function of x and rows, not {type(function).__name__}")
        super().__init__(check_count("n_samples", n_samples), check_shape(shape), prox)
        self._functions = {"value": value, "gradient": gradient}
        self._lipschitz = _check_lipschitz(lipschitz, self.n_samples)

    @staticmethod
    def compiled(
        terms: Terms, prox: Prox | str | None = None, *, lipschitz: ArrayLike | None = None
    ) -> "FiniteSumProblem":
        """The problem of a Cython subclass of `compopt.problem.Terms`. Its loops run without the GIL.

        Parameters
        ----------
        terms : Terms
        prox, lipschitz
            As for `FiniteSumProblem`.

        Returns
        -------
        FiniteSumProblem
        """
        return CompiledFiniteSumProblem(terms, prox, lipschitz)

    def __repr__(self) -> str:
        return f"FiniteSumProblem({self.n_samples} terms, shape={self.shape}, prox={self.prox!r})"

    def snapshot(self, point: Floats, run: Run) -> Snapshot:
        point, n = self._flat(point), self.n_samples
        if not run.passes:
            self._check_means(point, run)
        slices = np.split(np.arange(n, dtype=np.intp), range(SLICE, n, SLICE))
        value = float(sum(len(rows) / n * self._mean_value(point, rows) for rows in slices))
        gradient = self.batch_gradient(point, np.arange(n, dtype=np.intp), run)
        return Snapshot(point, value, value + self.penalty(point), gradient)

    def batch_gradient(
        self,
        point: Floats,
        rows: Indices,
        run: Run,
        reference: Snapshot | None = None,
        importance: Floats | None = None,
    ) -> Floats:
        point, rows = self._flat(point), self._batch(rows, importance)
        total = np.zeros(self.size)
        for first in range(0, len(rows), SLICE):
            part = rows[first : first + SLICE]
            weights = None if importance is None else importance[first : first + SLICE]
            mean = self._mean_gradient(point, part, weights)
            if reference is not None:
                mean -= self._mean_gradient(self._flat(reference.point), part, weights)
            total += len(part) / len(rows) * mean
        # With no table of derivatives, a row is read again at the reference.
        run.passes += (1 if reference is None else 2) * len(rows) / self.n_samples
        return total

    def row_smoothness(self) -> Floats | None:
        return self._lipschitz

    def _mean_value(self, point: Floats, rows: Indices) -> float:
        return float(self._call("value", (), point, rows)[0])

    def _mean_gradient(self, point: Floats, rows: Indices, importance: Floats | None) -> Floats:
        if importance is None:
            return self._call("gradient", self.shape, point, rows)
        total = np.zeros(self.size)
        for weight in np.unique(importance):
            alike = rows[importance == weight]
            total += weight * len(alike) / len(rows) * self._call("gradient", self.shape, point, alike)
        return total

    def _call(self, name: str, shape: tuple[int, ...], point: Floats, rows: Indices) -> Floats:
        """What the caller's function returns, checked, flat, and safe from its next call."""
        x, rows = point.reshape(self.shape), rows.view()
        x.flags.writeable = rows.flags.writeable = False
        result = as_numbers(f"the result of {name}(x, rows)", self._functions[name](x, rows))
        if result.shape != shape:
            wanted = f"an array of x's shape, {shape}" if shape else "one number"
            raise ValueError(
                f"{name}(x, rows) must return the mean over the rows as {wanted}, but returned shape "
                f"{result.shape} for {len(rows)} rows"
            )
        return result.astype(np.float64).ravel()

    def _check_means(self, point: Floats, run: Run) -> None:
        """A sum in place of the mean would silently change the balance of f and R."""
        once, twice = np.zeros(1, np.intp), np.zeros(2, np.intp)
        for name, shape in (("value", ()), ("gradient", self.shape)):
            one, two = (self._call(name, shape, point, rows) for rows in (once, twice))
            if 0 < np.abs(one).max() < math.inf and np.abs(two - 2 * one).max() < 1e-6 * np.abs(one).max():
                raise ValueError(f"{name}(x, rows) must return the mean over the rows, not the sum")
        run.passes += 3 / self.n_samples


class CompiledFiniteSumProblem(FiniteSumProblem):
    def __init__(self, terms: Terms, prox: Prox | str | None, lipschitz: ArrayLike | None) -> None:
        if not isinstance(terms, Terms):
            raise TypeError(f"terms must be an instance of a compopt.problem.Terms subclass, not {terms!r}")
        if not terms.size:
            raise TypeError(
                f"{type(terms).__name__}.__init__ must call Terms.__init__(self, n_samples, shape)"
            )
        Problem.__init__(self, terms.n_samples, terms.shape, prox)
        self._terms, self._lipschitz = terms, _check_lipschitz(lipschitz, self.n_samples)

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
        if estimator == "saga" or not isinstance(plan.metric, DiagonalMetric):
            return super().inner_steps(
                snapshot, plan, count, run, start=start, estimator=estimator, average=average
            )
        y = self._flat(snapshot.point if start is None else start).copy()
        reference = None if estimator == "sgd" else self._flat(snapshot.point)
        gradient = np.zeros(self.size) if reference is None else self._flat(snapshot.gradient)
        steps = np.atleast_1d(plan.step_size * plan.metric.scales).astype(np.float64)
        if steps.shape not in ((1,), self.shape[:1]):
            raise ValueError(f"the metric must have one scale, or {self.shape[0]}, not {steps.shape}")
        prox, total, taken = self.prox._for_kernels(self.shape), np.zeros(self.size), 0
        most_rows = min(SLICE, plan.batch_size * (1 << 20) // self.size)
        for rows, importance in self._draw(plan, count, most_rows, run):
            _term_loops.take_steps(
                self._terms, prox, y, total, reference, gradient, steps, rows, importance, plan.batch_size
            )
            taken += len(rows) // plan.batch_size
            run.passes += (1 if reference is None else 2) * len(rows) / self.n_samples
        return self.project(total / taken) if average and taken else y

    def _mean_value(self, point: Floats, rows: Indices) -> float:
        return _term_loops.mean_value(self._terms, point, rows)

    def _mean_gradient(self, point: Floats, rows: Indices, importance: Floats | None) -> Floats:
        weights = None if importance is None else as_floats(importance)
        return _term_loops.mean_gradient(self._terms, point, rows, weights)

    def _check_means(self, point: Floats, run: Run) -> None:
        """The kernels take the mean themselves."""


def _check_lipschitz(lipschitz: ArrayLike | None, n: int) -> Floats | None:
    if lipschitz is None:
        return None
    constants = check_array("lipschitz", lipschitz, (n,) if np.ndim(lipschitz) else ())
    if constants.min() < 0 or not constants.any():
        raise ValueError("lipschitz must not be negative, nor zero for every term")
    return np.broadcast_to(constants, n).copy()
