"""Minimises a quadratic model plus the penalty, buying each dearer tool once sweeps have cost as much."""

import math

import numpy as np

from compopt import Run
from compopt.typing import Floats
from compopt_solvers._descent.hessians import Hessian
from compopt_solvers._descent.models import column_cost
from compopt_solvers._descent.penalties import Penalty
from compopt_solvers._descent.workspace import Workspace

#: The multiply-adds between two looks at the clock: some tens of milliseconds.
SLICE = 5e7
#: A Gram matrix, and an exact solve, are bought at once if they cost no more than so many sweeps.
#: Fitted to lasso paths. Hardly a model is minimised in fewer.
GRAM_ADVANCE, SOLVE_ADVANCE = 10, 4
#: The sweeps between two looks at the prices.
ROUND = 2
#: The search ends when so many sweeps have not halved the error. Rounding is the likeliest cause.
PATIENCE = 200


class Subproblem:
    """The model about `point`, a flat one in the features of the set, which is updated in place."""

    def __init__(
        self, space: Workspace, penalty: Penalty, hessian: Hessian, point: Floats, slopes: Floats, run: Run
    ) -> None:
        self.hessian, self.room, self.run = hessian, space.room, run
        self.sweeps, self.exact = penalty.prepare(space.features, point, hessian)
        self.residual_sweep = 2 * len(point) * column_cost(space.columns)
        self._buy_gram()
        self.sweeps.use(hessian.model(slopes))

    def probe(self) -> float:
        """Sweep once, and return the estimate of the gap that this gives."""
        self.sweeps.run(math.inf, 0)
        return self.sweeps.error

    def minimise(self, target: float, forecast: Floats | None = None) -> None:
        """Go on until the estimate of the gap is within the target. `forecast` is a point worth trying."""
        sweeps, hessian = self.sweeps, self.hessian
        best, best_at = math.inf, 0
        while sweeps.count - best_at < PATIENCE:
            model = sweeps.model
            sweep = model.size * (model.read_cost + model.add_cost)
            owed = self.exact.price(sweeps, self.room) - hessian.credit - SOLVE_ADVANCE * sweep
            if owed <= 0:
                self._solve_exactly()
            elif forecast is not None:
                sweeps.attempt(forecast)
            forecast, before = None, model.work
            due = hessian.gram_price(self.room) - hessian.rent - GRAM_ADVANCE * self.residual_sweep
            budget = min(max(min(owed, due), ROUND * sweep), PATIENCE * sweep, SLICE)
            done = sweeps.run(target, 0 if owed <= 0 else budget)
            hessian.credit += model.work - before
            hessian.rent += model.work - before if due < math.inf else 0
            if done or self.run.expired():
                return
            if sweeps.error < best / 2:
                best, best_at = sweeps.error, sweeps.count
            if self._buy_gram():
                sweeps.use(hessian.model(model.slopes(np.arange(model.size))))

    def _buy_gram(self) -> bool:
        hessian = self.hessian
        if hessian.gram_price(self.room) > hessian.rent + GRAM_ADVANCE * self.residual_sweep:
            return False
        hessian.grow_gram(hessian.columns.count, self.run)
        hessian.rent = 0.0
        return True

    def _solve_exactly(self) -> None:
        model = self.sweeps.model
        before = model.work
        while not (self.exact.solve(self.sweeps, SLICE) or self.run.expired()):
            pass
        self.hessian.credit = max(self.hessian.credit - (model.work - before), 0.0)
