"""The norms in which a proximal step can be taken."""

import abc
import math
from dataclasses import dataclass

import numpy as np

from compopt.prox import Prox
from compopt.typing import Floats


class Metric(abc.ABC):
    """A norm ‖·‖_M on flat points. With `centres`, it measures c + centres·x in place of the intercept c."""

    centres: Floats | None
    #: How many times too small the decrease that `descend` finds may be.
    shortfall = 1.0

    def descend(
        self, prox: Prox, shape: tuple[int, ...], point: Floats, slope: Floats, step: float
    ) -> Floats:
        """The minimiser over u of slope·u + R(u) + ‖u - point‖²_M / (2 step)."""
        if self.centres is None:
            return self._descend(prox, shape, point, slope, step)
        moved = self._descend(prox, shape, point, self.centred_slope(slope), step)
        rows = moved.reshape(shape[0] + 1, -1)
        rows[-1] -= self.centres @ (rows[:-1] - point.reshape(rows.shape)[:-1])
        return moved

    def centred_slope(self, slope: Floats) -> Floats:
        """A gradient, in the coordinates of the centred columns."""
        if self.centres is None:
            return slope
        rows = slope.reshape(len(self.centres) + 1, -1).copy()
        rows[:-1] -= self.centres[:, None] * rows[-1]
        return rows.ravel()

    def centred_move(self, move: Floats) -> Floats:
        """A difference of points, in the coordinates of the centred columns."""
        if self.centres is None:
            return move
        rows = move.reshape(len(self.centres) + 1, -1).copy()
        rows[-1] += self.centres @ rows[:-1]
        return rows.ravel()

    def plain_move(self, move: Floats) -> Floats:
        """The inverse of `centred_move`."""
        if self.centres is None:
            return move
        rows = move.reshape(len(self.centres) + 1, -1).copy()
        rows[-1] -= self.centres @ rows[:-1]
        return rows.ravel()

    @abc.abstractmethod
    def _descend(
        self, prox: Prox, shape: tuple[int, ...], point: Floats, slope: Floats, step: float
    ) -> Floats:
        """`descend` in centred coordinates, as a new array."""

    @abc.abstractmethod
    def squared_norm(self, shape: tuple[int, ...], move: Floats) -> float:
        """‖move‖²_M."""


@dataclass(frozen=True, eq=False)
class DiagonalMetric(Metric):
    """Feature j moves by `scales[j]` times the step size. The default is the Euclidean norm."""

    scales: float | Floats = 1.0
    intercept_scale: float = 1.0
    centres: Floats | None = None

    @property
    def is_uniform(self) -> bool:
        """Whether all features take the same step, uncentred."""
        return np.ndim(self.scales) == 0 and self.centres is None

    def flat_scales(self, shape: tuple[int, ...], size: int) -> Floats:
        """The scale of each entry of a flat point."""
        flat = np.full(size, self.intercept_scale)
        flat[: math.prod(shape)].reshape(shape[0], -1).T[:] = self.scales
        return flat

    def _descend(
        self, prox: Prox, shape: tuple[int, ...], point: Floats, slope: Floats, step: float
    ) -> Floats:
        moved = point - step * self.flat_scales(shape, len(point)) * slope
        coefficients = moved[: math.prod(shape)].reshape(shape)
        coefficients[:] = prox.prox(coefficients, step * self.scales)
        return moved

    def squared_norm(self, shape: tuple[int, ...], move: Floats) -> float:
        return float((self.centred_move(move) ** 2 / self.flat_scales(shape, len(move))).sum())
