"""Newton steps under groups and SLOPE, on the face where the penalty is smooth: they end a slow tail."""

import abc

import numpy as np
from scipy.linalg.lapack import dposv

from compopt.newton._hessians import BLAS_COST
from compopt.newton._sweeps import Sweeps
from compopt.typing import Floats, Indices

#: The work that the Python of one step is worth, in multiply-adds.
OVERHEAD = 5e5
#: The most work for one step, which cannot be interrupted: some tens of milliseconds.
LARGEST_STEP = 2e8
#: The share by which the diagonal is raised. A singular system then gives a long step, which a kink cuts.
RIDGE = 1e-12
#: The shares of a step that are tried, until one descends.
BACKTRACKING = (1.0, 0.25, 0.05)


class FaceSolver(abc.ABC):
    #: A step is charged this many times its work, since one that meets a kink gains little.
    surcharge = 1.0

    def price(self, sweeps: Sweeps, capacity: float) -> float:
        """About the work of `solve`, or inf if it needs over `capacity` numbers, or too long."""
        size, model = int(np.count_nonzero(sweeps.point)), sweeps.model
        work = size * (size * model.read_cost / 2 + model.add_cost) + _step_cost(size)
        return self.surcharge * work if 0 < size**2 <= capacity and work <= LARGEST_STEP else np.inf

    def solve(self, sweeps: Sweeps, allowance: float, budget: float) -> bool:
        """Take steps until one meets no kink, or the `allowance` is spent. No work is left over."""
        support = np.flatnonzero(sweeps.point)
        hessian, limit = sweeps.model.block(support), sweeps.model.work + min(allowance, budget)
        while len(kept := np.flatnonzero(sweeps.point[support])):
            sweeps.model.work += self.surcharge * _step_cost(len(kept))
            if not self.step(sweeps, support[kept], hessian[kept][:, kept]) or sweeps.model.work > limit:
                break
        return True

    @abc.abstractmethod
    def step(self, sweeps: Sweeps, support: Indices, hessian: Floats) -> bool:
        """One step in the non-zero variables. True if it ended on a smaller face."""


def _step_cost(size: int) -> float:
    return OVERHEAD + size**2 * (BLAS_COST * size / 6 + 10)


def newton_move(hessian: Floats, slopes: Floats) -> Floats:
    diagonal = np.diagonal(hessian)
    np.fill_diagonal(hessian, np.where(diagonal > 0, diagonal * (1 + RIDGE), 1))
    _, solution, failed = dposv(hessian.T, -slopes, overwrite_a=True)
    return np.zeros_like(slopes) if failed else solution


def _first_kink(distances: Floats, rates: Floats) -> tuple[float, int | None]:
    """The share of a step at which the first distance falls to zero, and which that is; or all of it."""
    reach = np.divide(distances, -rates, out=np.full(len(rates), np.inf), where=rates < 0)
    first = int(reach.argmin())
    return (float(reach[first]), first) if reach[first] < 1 else (1.0, None)


class BlockFace(FaceSolver):
    """The arguments are those of `BlockSweeps`."""

    def __init__(self, starts: Indices, terms: Floats) -> None:
        self.starts, self.terms = starts, terms

    def step(self, sweeps: Sweeps, support: Indices, hessian: Floats) -> bool:
        x, blocks = sweeps.point[support], np.searchsorted(self.starts, support, side="right") - 1
        strength, l1, l2, lower = self.terms[blocks].T
        norms = np.sqrt(np.bincount(blocks, x * x))[blocks]
        unit, stiffness = x / norms, strength / norms
        hessian -= (blocks[:, None] == blocks) * np.outer(stiffness * unit, unit)
        hessian[np.diag_indices(len(x))] += stiffness + l2
        move = newton_move(hessian, sweeps.model.slopes(support) + strength * unit + l1 * np.sign(x) + l2 * x)

        # A block vanishes where its part along itself does, and an entry with a kink where it changes sign.
        radial = np.bincount(blocks, unit * move)[blocks] * (strength > 0)
        outward = np.sign(x) * move * ((l1 > 0) | (lower == 0))
        length, kink = _first_kink(np.append(norms, np.abs(x)), np.append(radial, outward))
        trial = sweeps.point.copy()
        if kink is not None:
            trial[support] = x + length * move
            trial[support[blocks == blocks[kink] if kink < len(x) else kink - len(x)]] = 0
            if sweeps.attempt(trial):
                return True
        for share in BACKTRACKING[kink is not None :]:
            trial[support] = x + share * length * move
            if sweeps.attempt(trial):
                break
        return False


class ClusterFace(FaceSolver):
    """With the clusters and their order fixed, SLOPE is linear in their magnitudes."""

    # Nearly every step ends where two clusters meet. Fitted to eight problems, wide and collinear.
    surcharge = 15.0

    def __init__(self, strengths: Floats) -> None:
        self.strengths = strengths

    def step(self, sweeps: Sweeps, support: Indices, hessian: Floats) -> bool:
        x = sweeps.point[support]
        levels, clusters = np.unique(np.abs(x), return_inverse=True)  # from the smallest up
        signs = np.zeros((len(x), len(levels)))
        signs[np.arange(len(x)), clusters] = np.sign(x)
        burdens = np.bincount(np.sort(clusters), self.strengths[: len(x)][::-1])
        move = newton_move(signs.T @ hessian @ signs, sweeps.model.slopes(support) @ signs + burdens)

        length, kink = _first_kink(np.diff(levels, prepend=0), np.diff(move, prepend=0))
        levels += length * move
        if kink is not None:
            levels[kink] = levels[kink - 1] if kink else 0
        trial = sweeps.point.copy()
        trial[support] = signs @ levels
        return sweeps.attempt(trial) and kink is not None
