"""Finite differences of the gradient, with lengths that suit each coordinate's own units."""

import math
from collections.abc import Iterable, Iterator

import numpy as np

from compopt.problem._base import Problem
from compopt.problem._records import Snapshot
from compopt.run import Run
from compopt.typing import Floats, Indices

#: The relative length of a difference.
DELTA = 1e-7
#: The random moves from which the curvatures are estimated, and the most sweeps of them.
PROBES, SWEEPS = 3, 12
#: The fresh moves of each sweep that refines them. Each halves the logarithm of the last one's noise.
REFINING_PROBES = (8, 16, 32)
#: What a length is multiplied by if it showed no change, or divided by if it left the domain of f.
LEAP = 1e3
#: A change below this share of the gradient is rounding error.
SHOWN = 1e-14


class Differences:
    """How the mean gradient of some rows changes around a snapshot."""

    def __init__(
        self, problem: Problem, snapshot: Snapshot, rows: Indices, importance: Floats | None, run: Run
    ) -> None:
        self.snapshot = snapshot
        self._gradient = lambda point: problem.batch_gradient(point, rows, run, None, importance)
        if "batches" in problem.abilities:
            self.slope = self._gradient(snapshot.point)
        else:  # all the rows stand in for any
            self._gradient, self.slope = (
                lambda point: problem.snapshot(point, run).gradient,
                snapshot.gradient,
            )

    def along(self, move: Floats) -> Floats:
        """The Hessian times a short move, taken backward if the move itself leaves the domain of f."""
        change = self._gradient(self.snapshot.point + move) - self.slope
        return (
            change if np.isfinite(change).all() else self.slope - self._gradient(self.snapshot.point - move)
        )

    def reach(self, curvatures: Floats) -> float:
        """A length, in the norm of these curvatures, that is short and yet well clear of rounding."""
        size = math.sqrt(abs(self.snapshot.value)) + math.sqrt(curvatures @ self.snapshot.point**2)
        curved = curvatures > 0
        if curved.any():  # f may be zero by chance, as a quadratic is at the origin
            size += float(np.median(np.abs(self.slope[curved]) / np.sqrt(curvatures[curved])))
        return DELTA * (size if 0 < size < math.inf else 1.0)

    def curvatures(self) -> tuple[Floats, Floats]:
        """Each coordinate's curvature c, or 0 where none shows, and a length for differences along it.

        This is Ruiz's equilibration on random moves: the rows of the Hessian, scaled by 1/sqrt(c) on both
        sides, come to have norms near 1. Each sweep halves the logarithm of the error.
        """
        point = self.snapshot.point
        # The same moves each time: a check must not depend on the run's generator, or disturb it.
        moves = list(_random_moves(np.random.default_rng(0), PROBES, len(point)))
        lengths, found = DELTA * np.where(point, np.abs(point), 1.0), np.zeros(len(point))
        for _ in range(SWEEPS):
            changes = self._changes(lengths, moves, PROBES)
            if not np.isfinite(changes).all():
                lengths = lengths / LEAP
                continue
            shown = changes > SHOWN * np.abs(self.slope)
            found = np.where(shown, changes / lengths, found)
            # Where a slope has not changed, the move may have been lost in rounding.
            wanted = np.where(self.slope != 0, LEAP * lengths, lengths)
            np.divide(self.reach(found), np.sqrt(found), out=wanted, where=found > 0)
            lengths, settled = wanted, (np.abs(np.log(wanted / lengths)) < math.log(2)).all()
            if settled:
                break
        return found, lengths

    def refined(self, found: Floats, lengths: Floats) -> Floats:
        """The results of `curvatures`, rid of the noise that its few moves leave where entries interact."""
        rng = np.random.default_rng(1)
        for count in REFINING_PROBES:
            changes = self._changes(lengths, _random_moves(rng, count, len(found)), count)
            if not np.isfinite(changes).all():
                break
            found = np.where((found > 0) & (changes > 0), changes / lengths, found)
            lengths = np.divide(self.reach(found), np.sqrt(found), out=lengths.copy(), where=found > 0)
        return found

    def _changes(self, lengths: Floats, moves: Iterable[Floats], count: int) -> Floats:
        """The root mean square of each entry's change."""
        return np.sqrt(sum(self.along(lengths * move) ** 2 for move in moves) / count)


def _random_moves(rng: np.random.Generator, count: int, size: int) -> Iterator[Floats]:
    """No entry of one is near zero."""
    for _ in range(count):
        move = rng.uniform(-1, 1, size)
        yield move + np.copysign(0.5, move)
