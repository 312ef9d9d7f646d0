"""Shows that no point meets all the constraints.

Let y_i be what K_i x exceeds its nearest point in the domain of h_i by. Then every feasible z has
(Kᵀy)·(x - z) >= ‖y‖². So there is none if Kᵀy vanishes, as it does where ‖y‖ is least (Farkas).
"""

import numpy as np

from compopt.prox._composed import MET
from compopt.prox._probing import NULL_STEP
from compopt.run import Run
from compopt.splitting import Splitting
from compopt.splitting._splitting import flat_prox
from compopt.typing import Floats

#: Kᵀy has vanished when it is this share of its terms, and puts z this many times as far off as x's size.
CANCELLED, DISTANT = 1e-9, 1e6
#: Lengths of a point, as multiples of the origin's distance from a constraint. From the first on, a search
#: starts at the origin. From the second on, what the point misses the constraints by may be lost in rounding.
REMOTE, ROUNDED = 1e3, 1e9


def is_remote(splitting: Splitting, point: Floats, multiple: float = REMOTE) -> bool:
    """Whether the origin misses a constraint, and the point is so many times longer than it misses by."""
    size = splitting.n_coefficients
    if not (excess := _excess(splitting, np.zeros(size))).any():
        return False
    distance = np.sqrt(excess**2 / splitting._row_sizes(np.ones(size))).max()
    return bool(np.linalg.norm(point[:size]) > multiple * distance)


def is_infeasible(splitting: Splitting, point: Floats, steps: int, run: Run) -> bool:
    """By so many accelerated gradient steps on ‖y‖², with the rows of K scaled. False shows nothing."""
    size, ones = splitting.n_coefficients, np.ones(splitting.n_coefficients)
    weights = np.append(ones, splitting.dual_steps(ones)) / 2
    x = before = np.zeros(size) if is_remote(splitting, point) else point[:size]
    since = 0
    for _ in range(steps):
        run._check_time()
        ahead = x + since / (since + 3) * (x - before)
        excess = _excess(splitting, ahead)
        least = MET * float(np.linalg.norm(ahead)) / CANCELLED**0.5
        slope = splitting.multiply_transposed(weights * excess)[:size]
        squares, length = float(weights @ excess**2), float(np.linalg.norm(slope))
        if not squares > least**2:
            return False
        if squares >= DISTANT * length * np.linalg.norm(ahead):
            terms = splitting._column_sizes(np.abs(weights * excess), 1)[:size]
            # Column by column, or one of tiny entries would pass for empty. Some rows have all but no y.
            full = splitting._column_sizes(np.sqrt(weights * squares) * (excess != 0), 1)[:size]
            if (np.abs(slope) <= CANCELLED * np.maximum(terms, full)).all():
                return True
        before, x = x, ahead - slope
        since = 0 if slope @ (x - before) > 0 else since + 1
    return False


def _excess(splitting: Splitting, x: Floats) -> Floats:
    excess = splitting.multiply(x)
    for term, span in zip(splitting.terms, splitting.spans, strict=True):
        if term.prox(excess[span].reshape(term.shape)) < np.inf:
            excess[span] = 0
        else:
            excess[span] -= flat_prox(term, excess[span], np.full(span.stop - span.start, NULL_STEP))
    return excess
