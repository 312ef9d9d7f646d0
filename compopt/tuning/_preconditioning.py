"""Takes the inner steps in the norm of a sampled Hessian, where there are few features.

Then neither the scale of the columns nor their correlation matters, and an epoch is a few large batches, or
one proximal Newton step on all the rows. Each epoch adds its cost to a budget, and Hessians are paid for out
of that, so they never dominate a run.
"""

import math
from dataclasses import dataclass, field

from compopt import _costs
from compopt.curvature._base import Curvature
from compopt.curvature._full_metric import step_cost
from compopt.problem import Plan
from compopt.tuning._hessian import HESSIAN, HessianState
from compopt.tuning._safeguard import SAFEGUARD
from compopt.tuning._situation import Situation

#: A change in the objective below this share of it is rounding error.
ROUNDING = 1e-15
#: The most times that the sample doubles. It is all the rows long before.
MOST_DOUBLINGS = 30


@dataclass
class PreconditioningState:
    hessian: HessianState = field(default_factory=HessianState)
    #: The nanoseconds that may be spent on Hessians. None until the first epoch. Checkpoints fix the name.
    credit: float | None = None
    #: Whether the problem is the last subproblem of a working set.
    closing: bool = False
    #: The objective at the last epoch, and what the epoch before had gained.
    last_objective: float = math.inf
    last_gain: float = math.inf
    #: Whether the Hessian is corrected between renewals, and the epochs that have run in any Hessian's norm.
    corrected: bool = False
    epochs: int = 0


@dataclass(frozen=True)
class Preconditioning:
    """All the constants are fitted, to the race. Costs are in passes, or in `_costs.EPOCH` if so named."""

    #: An epoch's length, in full Newton steps.
    steps: int = 3
    #: A batch is this share of the rows, but between so many rows for each unknown.
    batch_share: float = 0.1
    least_batch: int = 4
    most_batch: int = 300
    #: Rows in a Hessian for each unknown: with inner steps to correct it, and without.
    rows: int = 6
    rows_alone: int = 40
    #: What is too little to count: of rows in a Hessian, of a new factor beside inner steps, and of either
    #: beside the Python of an epoch.
    free_rows: float = 0.25
    free_factor: float = 0.1
    free_epochs: float = 0.3
    #: A Hessian of all the rows is cheap at one pass and this many epochs. A sampled one is at a quarter.
    cheap_epochs: float = 2.0
    #: What an exact Hessian of a quadratic is worth, since it ends the run in one step.
    quadratic_passes: int = 8
    #: What lies ahead on a last working set without strong convexity, whose gap takes twice the digits.
    closing_passes: int = 60
    #: The budget to start with, what an epoch earns, and the epochs whose steps must be affordable at once.
    first_epochs: int = 3
    earned_passes: int = 2
    affordable_epochs: int = 3
    #: A run is slow when an epoch gains this share of what the last did, under a Hessian older than this.
    slow_gain: float = 0.2
    slow_age: int = 2
    #: The drift that is tolerated: of a cheap Hessian, of one that cannot be afforded, in a slow run, and
    #: otherwise for each squared pass of its cost, up to a limit. Below `fresh`, it is as good as exact.
    cheap_drift: float = 1e-3
    expensive_drift: float = 3.0
    slow_drift: float = 1e-4
    drift_per_cost: float = 0.3
    most_drift: float = 0.4
    fresh: float = 0.1
    #: After this many epochs, momentum joins in whatever the Hessian's age.
    long_run: int = 15

    def plan(self, state: PreconditioningState, now: Situation) -> Plan | None:
        """A plan in the Hessian's norm, or None while that is too expensive."""
        problem, curvature, settings, hessian = now.problem, now.curvature, now.settings, state.hessian
        if "preconditioning" not in settings.levers or curvature.hessian_cost(0) == math.inf:
            return None
        gain = state.last_objective - now.snapshot.objective
        slow = gain > self.slow_gain * state.last_gain
        state.last_objective, state.last_gain = now.snapshot.objective, gain

        # Where steps cost more than rows, an epoch is one step on all the rows, under a better Hessian.
        n, one_step, free = (
            problem.n_samples,
            step_cost(problem.prox, problem.size),
            settings.batch_size is None,
        )
        newton = settings.newton or (free and self.steps * one_step > curvature.pass_cost())
        n_rows = (
            n
            if hessian.basis is not None
            else self._sample_size(now, self.rows_alone if newton else self.rows)
        )
        steps = 1 if newton else self._inner_loop(now, n_rows, settings.batch_size)[2]
        cost = curvature.hessian_cost(n_rows)
        budget = self._earn(state, now, moving=abs(gain) > ROUNDING * abs(now.snapshot.objective))
        if (
            not (hessian.exists or settings.newton)
            and cost + self.affordable_epochs * steps * one_step > budget
        ):
            return None
        SAFEGUARD.recover(now.safeguard)

        second_derivatives = now.second_derivatives()
        drift = HESSIAN.drift(hessian, now, second_derivatives)
        tolerated = self._tolerated_drift(now, n_rows, budget, slow=slow and hessian.age > self.slow_age)
        if hessian.basis is not None and tolerated <= self.cheap_drift:
            tolerated = 0.0  # with no penalty, rows too light to drift may be all that a direction has
        renew = HESSIAN.is_stale(hessian, now, drift, tolerated, n_rows)
        newton |= free and n_rows == n and (renew or drift < self.fresh)
        distribution = None
        if not newton or (renew and n_rows < n and "batches" in problem.abilities):
            _, norms = now.metric_and_norms(thorough=True)
            distribution, _ = now.distribution(norms * second_derivatives, large_batches=True)
        # A correction needs a new factor.
        allowance = (
            1 if newton else self.free_factor
        ) * curvature.pass_cost() + self.free_epochs * _costs.EPOCH
        state.corrected = _costs.cholesky(problem.size) < allowance
        if renew:
            HESSIAN.renew(hessian, now, n_rows, distribution)
            hessian.watched, state.credit = HESSIAN.watch(second_derivatives).copy(), max(budget - cost, 0)
        elif state.corrected:
            HESSIAN.correct(hessian, now)
        if hessian.basis is not None:  # batches would bring back the rounding errors that it keeps out
            n_rows, newton = n, newton or free

        h, b, m = self._inner_loop(now, n_rows, n if newton else settings.batch_size)
        metric = HESSIAN.serve(hessian, now)
        return Plan(now.safeguard.step_multiplier * h, b, m, distribution if b < n else None, metric)

    def leaves_slow_directions(self, state: PreconditioningState) -> bool:
        """Whether there is work for momentum in this metric: the Hessian is old, or the run drags on."""
        return state.epochs > self.long_run or (state.hessian.age > 1 and not state.corrected)

    def is_cheap(self, curvature: Curvature) -> bool:
        """Whether the Hessian of all the rows is."""
        passes = self.quadratic_passes if curvature.is_quadratic else 1
        allowance = passes * curvature.pass_cost() + self.cheap_epochs * _costs.EPOCH
        return curvature.hessian_cost(curvature.problem.n_samples) <= allowance

    def _inner_loop(self, now: Situation, n_rows: int, batch_size: int | None) -> tuple[float, int, int]:
        """h, b and m. In this metric the curvature of the average is 1, and a row's is the Hessian's rank."""
        problem, n = now.problem, now.problem.n_samples
        rank = min(problem.size, n * math.prod(problem.shape[1:]))
        wanted = max(min(self.batch_share * n, self.most_batch * rank), self.least_batch * rank)
        b = batch_size or min(n, int(wanted))
        h = 1 / (1 + (rank / n_rows if n_rows < n else 0) + (2 * rank / b if b < n else 0))
        # Batches that are small beside a snapshot are worth more of.
        length = 1 if b <= rank else 2 * self.steps if b < self.batch_share * n / 2 else self.steps
        return h, b, now.settings.inner_steps or (1 if b == n else math.ceil(length / h))

    def _sample_size(self, now: Situation, rows_per_unknown: float) -> int:
        """Enough rows for the unknowns, more after each rejected epoch, and all of them if that is cheap."""
        curvature, n = now.curvature, now.problem.n_samples
        doubling = 2 ** min(now.safeguard.rejections, MOST_DOUBLINGS)
        if (fixed := curvature.sample_size()) is not None:
            return min(fixed * doubling, n)
        if (
            self.is_cheap(curvature)
            or "batches" not in now.problem.abilities
            or "hessian" in now.problem.abilities
        ):
            return n
        per_row = (curvature.hessian_cost(n) - curvature.hessian_cost(0)) / n
        nearly_free = (self.free_rows * curvature.pass_cost() + self.free_epochs * _costs.EPOCH) / per_row
        wanted = max(rows_per_unknown * now.problem.size, nearly_free)
        wanted *= doubling
        return n if 2 * wanted > n else int(wanted)

    def _earn(self, state: PreconditioningState, now: Situation, *, moving: bool) -> float:
        curvature = now.curvature
        if state.credit is None:
            # On a last working set the curvature has settled. Otherwise a costly Hessian waits for that.
            passes = self.closing_passes if state.closing and not now.problem.prox.strong_convexity else -1
            passes += (self.quadratic_passes + 1) * curvature.is_quadratic
            state.credit = passes * curvature.pass_cost() + self.first_epochs * _costs.EPOCH
        # Once the objective has stopped moving, a faster method has nothing left to gain.
        if moving or now.safeguard.failures or state.hessian.exists:
            state.credit += self.earned_passes * curvature.pass_cost() + _costs.EPOCH
        return state.credit

    def _tolerated_drift(self, now: Situation, n_rows: int, budget: float, *, slow: bool) -> float:
        """The cheaper a Hessian is, the sooner it is renewed."""
        cost = now.curvature.hessian_cost(n_rows)
        if cost <= self.cheap_epochs * (1 if n_rows == now.problem.n_samples else 0.25) * _costs.EPOCH:
            return self.cheap_drift
        if cost > budget and not now.settings.newton:
            return self.expensive_drift
        if slow:  # rare features can change their curvature without the mean row showing it
            return self.slow_drift
        return min(self.drift_per_cost * (cost / now.curvature.pass_cost()) ** 2, self.most_drift)


PRECONDITIONING = Preconditioning()
