"""Under a group lasso, solves for the groups' norms alone, which closes the gap in far fewer sweeps.

A group's slope must have the norm of its strength. An error along the group changes that norm in first order,
and one across it only in second. Sweeps leave both kinds, so their gap is about the root of their error. Once
the norms are exact for the present directions, the gap is about the error itself.
"""

import numpy as np

from compopt.newton._faces import LARGEST_STEP, OVERHEAD, newton_move
from compopt.newton._hessians import BLAS_COST
from compopt.newton._sweeps import Sweeps
from compopt.typing import Floats, Indices

#: A solve is used if it costs no more than so many sweeps of the non-zeros. All are fitted to group paths.
WORTH = 8
#: The first is tried when the square of the sweeps' relative gap is this many times the wanted one.
EARLY = 2.0
#: After one that fell short, the sweeps gain at least this factor before the next.
RETRY = 0.3
#: The most times that groups whose norms would turn negative are set to zero, and the rest solved again.
MOST_DROPS = 4


class Radii:
    """Block b is `point[starts[b]:starts[b + 1]]`, and bears `strengths[b]` times its norm."""

    def __init__(self, starts: Indices, strengths: Floats) -> None:
        self.starts, self.sizes, self.strengths = starts, np.diff(starts), strengths
        self.limit = np.inf

    def aim(self, sweeps: Sweeps, target: float, capacity: float) -> float:
        """The error at which sweeps should give way to `solve`; the target if that is too expensive."""
        norms, model = self._norms(sweeps.point), sweeps.model
        count, size = int(np.count_nonzero(norms)), int(self.sizes @ (norms > 0))
        price, sweep = self._price(sweeps, size, count), size * (model.read_cost + model.add_cost)
        if count == size or count * model.length > capacity or price > min(WORTH * sweep, LARGEST_STEP):
            return target
        return max(target, min(self.limit, float(EARLY * target * (self.strengths @ norms)) ** 0.5))

    def solve(self, sweeps: Sweeps) -> float:
        """Move to the best norms, and return the duality gap there."""
        norms, model = self._norms(sweeps.point), sweeps.model
        if (used := norms > 0).any():
            support, sizes = np.flatnonzero(used.repeat(self.sizes)), self.sizes[used]
            starts, unit = np.append(0, np.cumsum(sizes)), sweeps.point[support] / norms[used].repeat(sizes)
            hessian, slopes, state_after = model.block_along(support, unit, starts)
            radii = _minimise(hessian, slopes + self.strengths[used], norms[used])
            model.work += self._price(sweeps, len(support), len(sizes))
            trial = np.zeros(model.size)
            trial[support] = unit * radii.repeat(sizes) + 0.0  # no negative zeros
            sweeps.attempt(trial, state_after(radii - norms[used]))
        self.limit = RETRY * sweeps.error
        return self._gap(sweeps)

    def _gap(self, sweeps: Sweeps) -> float:
        """The penalty's share of the duality gap, which is nearly all of a small one."""
        slopes = sweeps.model.slopes(np.arange(sweeps.model.size, dtype=np.intp))
        shrinkage = max(float((self._norms(slopes) / self.strengths).max()), 1.0)
        return float(self.strengths @ self._norms(sweeps.point) + slopes @ sweeps.point / shrinkage)

    def _norms(self, flat: Floats) -> Floats:
        return np.sqrt(np.add.reduceat(flat * flat, self.starts[:-1]))

    @staticmethod
    def _price(sweeps: Sweeps, size: int, count: int) -> float:
        return OVERHEAD + sweeps.model.cost_along(size, count, BLAS_COST) + BLAS_COST * count**3 / 6


def _minimise(hessian: Floats, slopes: Floats, start: Floats) -> Floats:
    """About the non-negative minimiser of a quadratic with these slopes at `start`."""
    radii = start + newton_move(hessian.copy(), slopes)
    for _ in range(MOST_DROPS):
        if radii.min() >= 0 or not (kept := radii > 0).any():
            break
        radii, rows = start * kept, hessian[kept]
        radii[kept] += newton_move(rows[:, kept], slopes[kept] + rows @ (radii - start))
    return np.maximum(radii, 0)
