"""The step size, batch size and epoch length in a diagonal metric, from the curvature at the snapshot.

With L the curvature of a sampled row and L_f that of the average, h = 1 / (2 L/b + 0.65 L_f). The first term
keeps the noise down, and the second keeps the step stable.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from compopt._kernels.sampling import RowLaw, Sampler, Stratified
from compopt.curvature import DiagonalMetric
from compopt.problem import Plan
from compopt.tuning._sampling import SAMPLING
from compopt.tuning._situation import Situation

#: Stands for a curvature of zero, and leaves room to divide by it.
LEAST_CURVATURE = 1e-250


@dataclass
class StepState:
    epochs: int = 0
    #: Whether the run has dragged on, so that the columns are scaled and centred whatever that costs.
    slow: bool = False
    #: L_f/L, once it has been measured, and the epoch at which to measure it again.
    coherence: float | None = None
    probe_at: int = 0
    batch_size: int = 1


@dataclass(frozen=True)
class StepPolicy:
    """All the constants are fitted, to the race."""

    #: The weights of L/b and of L_f in 1/h.
    noise: float = 2.0
    stability: float = 0.65
    #: The noise left at an epoch's end is in proportion to its last steps. So the first weight is multiplied
    #: by these at the start and the end.
    noise_taper: tuple[float, float] = (0.45, 4.5)
    #: The rows on which L_f is estimated. It changes slowly, so each probe comes this many times later.
    probe_rows: int = 256
    probe_spacing: int = 4
    #: Rows with nothing in common show a coherence of about one over their number. An estimate within `blur`
    #: times that is made again on `wider` times the rows, while those are at most this share of all.
    blur: float = 2.0
    wider: int = 16
    probe_share: float = 1 / 50
    #: Up to about this many rows over the coherence, a batch costs no extra passes. It may be doubled so
    #: many times, to pay for an expensive step.
    free_batch: float = 1.5
    doublings: int = 14
    #: A batch is a multiple of this, to fill whole vectors of derivatives.
    lanes: int = 8
    #: An epoch's share of a pass. It is stretched where R's strong convexity contracts the error by less
    #: than `contraction` over it.
    length: float = 0.7
    stretch: float = 1.15
    contraction: float = 0.5
    #: An epoch does at least this much work, in nanoseconds, to outweigh the Python around it.
    least_work: float = 3e5
    #: It does this much more for each unknown, to outweigh the arithmetic on whole points, unless R's strong
    #: convexity would then contract the error by more than the exponential of the second number.
    work_per_unknown: float = 60.0
    most_contraction: float = 3.0
    #: The epochs after which a run is slow.
    slow_run: int = 50

    def plan(self, state: StepState, now: Situation) -> Plan:
        problem, settings = now.problem, now.settings
        state.epochs += 1
        state.slow = state.slow or state.epochs > self.slow_run
        metric, norms = now.metric_and_norms(thorough=state.slow)
        curvatures = norms * SAMPLING.remember(now.sampling, now.second_derivatives())
        distribution, L = now.distribution(curvatures, large_batches=False)
        L = max(L, LEAST_CURVATURE)
        if state.coherence is None or now.scaling.changed or state.epochs >= state.probe_at:
            state.coherence = self._probe(state, now, metric, distribution, L)
            state.probe_at, now.scaling.changed = self.probe_spacing * state.epochs, False
            state.batch_size = settings.batch_size or self._batch_size(now, metric, state.coherence)
        b = state.batch_size
        step_size = now.safeguard.step_multiplier * self._scaled_step(b, state.coherence) / L
        steps = self.length * problem.n_samples / b
        rate = step_size * problem.prox.strong_convexity * float(np.min(metric.scales))
        if 0 < steps * rate < self.contraction:
            steps *= self.stretch
        cost, useful = now.curvature.batch_cost(metric, b), self.most_contraction / rate if rate else math.inf
        steps = max(steps, self.least_work / cost, min(self.work_per_unknown * problem.size / cost, useful))
        plan = Plan(step_size, b, settings.inner_steps or math.ceil(steps), distribution, metric)
        if "sampling" not in settings.levers:
            return plan
        # Less noise is as a larger batch, and leaves the step's stable part as it is.
        first, last = (self._scaled_step(b / factor, state.coherence) for factor in self.noise_taper)
        even = self._scaled_step(b, state.coherence)
        return replace(
            plan, stratified=True, taper=(first / even, last / even) if b < problem.n_samples else (1, 1)
        )

    def _scaled_step(self, batch_size: float, coherence: float) -> float:
        """h·L."""
        return 1 / (self.noise / batch_size + self.stability * coherence)

    def _probe(
        self, state: StepState, now: Situation, metric: DiagonalMetric, distribution: RowLaw | None, L: float
    ) -> float:
        """The coherence."""
        n = now.problem.n_samples
        size = min(n, self.probe_rows)
        while True:
            seed = now.run.new_seed()
            # Independent weighted draws would need an alias table, which takes 24 bytes a row to build.
            lists = distribution is not None and n < 2**32
            sampler = (
                Stratified(n, size, 1, seed, distribution) if lists else Sampler(n, size, seed, distribution)
            )
            rows, importance = sampler.draw(1)
            top = now.curvature.top_eigenvalue(now.snapshot, metric, rows, importance, now.run)
            if not 0 < top * size < self.blur * L or self.wider * size > self.probe_share * n:
                break
            size *= self.wider
        # Damping is in L but not in the probe, and would make the rows look less alike than they are.
        if top > 0 and not (now.safeguard.damping and state.coherence is not None):
            return min(max(top / L, 0.5 / len(rows)), 1.0)
        return state.coherence or 1.0

    def _batch_size(self, now: Situation, metric: DiagonalMetric, coherence: float) -> int:
        """The size that goes furthest for its cost."""
        n = now.problem.n_samples
        sizes = {min(math.ceil(self.free_batch / coherence * 2**power), n) for power in range(self.doublings)}
        sizes = {size - size % self.lanes if self.lanes < size < n else size for size in sizes}
        return min(
            sorted(sizes), key=lambda b: now.curvature.batch_cost(metric, b) / self._scaled_step(b, coherence)
        )


STEP = StepPolicy()
