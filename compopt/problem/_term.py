"""The data term: f as a function of all the margins at once."""

import abc
import copy
import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from compopt import _checks
from compopt.matrix import Matrix
from compopt.problem._design import shares_of
from compopt.problem._offset import check_offset
from compopt.problem._records import MarginForm
from compopt.typing import Array, Floats, Indices


@dataclass(frozen=True)
class MarginHessian:
    """The Hessian of f in the margins: a k × k matrix W_i for each row, which counts with its weight over n.

    Attributes
    ----------
    scalars : ndarray of shape (n,)
        W_i is scalars_i I. If the rows are coupled, that need only be an upper bound.
    probabilities : ndarray of shape (n, k), optional
        They add diag(p_i) - p_i p_iᵀ, as under the softmax.
    product : callable, optional
        For coupled rows: takes an n × m matrix A, and returns H A for the whole n × n Hessian H.
    root : callable, optional
        Likewise, but it returns B in Fortran order such that BᵀB is AᵀHA or near it, each column alone.
    """

    scalars: Floats
    probabilities: Floats | None = None
    product: Callable[[Floats], Floats] | None = None
    root: Callable[[Floats], Floats] | None = None


def times(hessian: MarginHessian, moves: Floats, rows: Indices | slice = slice(None)) -> Floats:
    """W_i moves_i, for moves of shape rows × k × m."""
    result = hessian.scalars[rows, None, None] * moves
    if hessian.probabilities is not None:
        p = hessian.probabilities[rows]
        # Measured from the likeliest class, or a probability near 1 would cancel.
        moves = moves - np.take_along_axis(moves, p.argmax(axis=1)[:, None, None], axis=1)
        result += p[:, :, None] * (moves - np.einsum("ic,icm->im", p, moves)[:, None])
    return result


def column_of(hessian: MarginHessian, output: int, k: int) -> Floats:
    """That column of each W_i, as n × k."""
    unit = np.zeros((len(hessian.scalars), k, 1))
    unit[:, output] = 1
    return times(hessian, unit)[:, :, 0]


class DataTerm(abc.ABC):
    """A smooth convex f of the margins X x + offset, for a `MarginProblem`. It need be no sum over the rows.

    Parameters
    ----------
    n_samples : int
    n_outputs : int
        k, the margins per row.
    sample_weight, offset : array_like, optional
        As for `LinearProblem`.

    Attributes
    ----------
    weights : ndarray or None
        The sample weights, scaled to a mean of 1.
    least_value : float
        A lower bound on f, if one is known.
    is_quadratic : bool
        Whether every row's Hessian is the identity, as under least squares.
    ignores_constant : bool
        Whether f stays the same when a number is added to all the margins. An unpenalised factor then drops
        its first level, as it would under an intercept.
    """

    least_value = -math.inf
    is_quadratic = False
    ignores_constant = False

    def __init__(
        self,
        n_samples: int,
        n_outputs: int = 1,
        *,
        sample_weight: ArrayLike | None = None,
        offset: ArrayLike | None = None,
    ) -> None:
        self.n_samples, self.n_outputs = n_samples, n_outputs
        self.weights = None if sample_weight is None else _checks.check_weights(sample_weight, n_samples)
        self.offset = check_offset(offset, n_samples, n_outputs)

    @abc.abstractmethod
    def evaluate(self, margins: Floats) -> tuple[float, Floats]:
        """Compute f and its derivatives.

        Parameters
        ----------
        margins : ndarray of shape (n, k)
            With the offset. They must not be kept or changed.

        Returns
        -------
        value : float
        derivatives : ndarray of shape (n, k)
        """

    @abc.abstractmethod
    def hessian(self, margins: Floats) -> MarginHessian:
        """Compute its curvature.

        Parameters
        ----------
        margins : ndarray of shape (n, k)

        Returns
        -------
        MarginHessian
        """

    def subset(self, rows: Indices) -> Self:
        """Make the term on some of the rows. A subclass extends this to its own arrays.

        Parameters
        ----------
        rows : ndarray of int

        Returns
        -------
        DataTerm
        """
        part = copy.copy(self)
        vars(part).pop("_shares", None)
        part.n_samples, part.offset = len(rows), None if self.offset is None else self.offset[rows]
        part.weights = None if self.weights is None else _checks.check_weights(self.weights[rows], len(rows))
        return part

    def prepare(self, matrix: Matrix) -> Matrix:
        """Adjust the matrix of a problem on this term, as by zeroing the columns that f ignores.

        Parameters
        ----------
        matrix : compopt.matrix.Matrix

        Returns
        -------
        compopt.matrix.Matrix
            By default, the same one.
        """
        return matrix

    def pairs(self) -> tuple[Indices, Indices, Array] | None:
        """For an f that ranks the rows: the conditions under which it never rises along a direction.

        Returns
        -------
        tuple of ndarray, or None
            `(lower, upper, tied)`. Each margin in `lower` changes by no more than its partner in `upper`, and
            by as much where `tied`. With them, a problem that has no minimiser is found out.
        """
        return None

    def score_residuals(self, margins: Floats, columns: Floats) -> Floats | None:
        """Split the gradient in some columns into each row's contribution, for robust standard errors.

        Parameters
        ----------
        margins : ndarray of shape (n, 1)
        columns : ndarray of shape (n, m)

        Returns
        -------
        ndarray of shape (n, m), or None
            Its rows add up to the gradient. None, the default, if there is no such split.
        """
        return None

    @functools.cached_property
    def _shares(self) -> Floats:
        """Each row's share of f."""
        return shares_of(self.n_samples, self.weights)


class FormTerm(DataTerm):
    """That of a problem which gives only a `MarginForm`."""

    def __init__(self, form: MarginForm) -> None:
        super().__init__(form.data.n_samples)
        self.form = form

    def evaluate(self, margins: Floats) -> tuple[float, Floats]:
        value, derivatives, _ = self.form.evaluate(margins[:, 0].copy())
        return value, np.reshape(derivatives, (-1, 1))

    def hessian(self, margins: Floats) -> MarginHessian:
        return MarginHessian(np.ones(self.n_samples), root=self.form.evaluate(margins[:, 0].copy())[2])
