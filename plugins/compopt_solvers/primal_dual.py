"""The primal-dual method PD3O, with mS2GD's gradient estimate, after Salim and others (2022)."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from compopt import Plan, Problem, Run, Snapshot, Solver, curvature, hookimpl
from compopt.curvature import DiagonalMetric
from compopt.errors import check_flag
from compopt.solver import State
from compopt.splitting import Splitting, sampled
from compopt.typing import Floats

#: The most steps of the power method, which ends when one adds under this share, and its relative length.
POWER_STEPS, SETTLED, DIFFERENCE = 10, 0.03, 1e-5
#: The step, as a multiple of 1/L. Up to 2 would do on all the rows, and up to 4/3 with momentum.
PLAIN, ACCELERATED, SAMPLED = 1.5, 1.0, 1.5
#: Steps on all the rows are over-relaxed by up to this factor. The theory allows up to 2.
RELAXED = 1.8
#: A round is undone if the step times the curvature along its move is above this, or less under relaxation.
STABLE = 1.9
#: Sampling pays if a pass has at least so many batches. A round of them reads the rows so many times.
FEWEST_BATCHES, ROUND = 4, 2
#: A batch is too small if its L is this many times that of one with `FEWEST_BATCHES` times the rows.
NOISY = 2.5
#: With momentum, a step grows by the first factor, up to the second share of 1 over the curvature along the
#: last move, and to the third multiple of 1/L. Fitted to the race, as are the others.
LONGER, BENT, LONGEST = 1.1, 0.5, 1e3
#: A round on all the rows has so many steps. An epoch has one more round after each so many epochs.
STEPS, GROWTH = 10, 5
#: The steps are balanced, and L is measured again, at epochs that are these many times the last such one.
BALANCED, MEASURED = 1.2, 4
#: With momentum, a round is undone if it raises P by this share.
RISE = 0.5
#: A new measure of L is no less than the last over this.
FLATTER = 10.0
#: A round is undone if it moves this many times as far as the last, in the norm in which the moves shrink.
BLOWN_UP = 3.0
#: The balance changes the step by at most this factor at a time, and takes it no lower than this share.
BOLDEST, SHORTEST = 4.0, 1e-6


@dataclass(kw_only=True)
class PrimalDual(Solver):
    """The steps of `compopt.splitting.Splitting.stepper`, for any sum of convex penalties of x and of L x.

    The gradient is mS2GD's estimate if there are rows, or blocks of an operator, that are worth sampling.
    The primal step starts as long as the curvature allows. It is then balanced against the dual step, so
    that x and the multipliers move equally far, each in its own norm. With no L and nothing to sample, the
    steps have momentum, with restarts.

    Parameters
    ----------
    sampling : bool
        Let it sample.
    """

    takes = frozenset({"composite"})

    sampling: bool = True

    def __post_init__(self) -> None:
        check_flag("sampling", self.sampling)

    def objection(self, problem: Problem) -> str | None:
        return Splitting(problem).objection()

    def start(self, problem: Problem, snapshot: Snapshot, run: Run) -> State:
        run.options.update(tuned=True)
        return {}

    def epoch(self, problem: Problem, snapshot: Snapshot, state: State, run: Run) -> Snapshot:
        if "_method" not in state:
            state["_method"] = _Method(problem, snapshot, state, run, self.sampling)
        method = state["_method"]
        method.state = state
        try:
            return method.epoch(snapshot)
        finally:
            del method.state  # a cycle would keep all the buffers until the next garbage collection


class _Method:
    """All that it learns is in the state."""

    def __init__(self, problem: Problem, snapshot: Snapshot, state: State, run: Run, sampling: bool) -> None:
        self.problem, self.state, self.run = problem, state, run
        self.splitting = splitting = Splitting(problem)
        self.rows, self.size = sampled(problem) if sampling else None, splitting.n_coefficients
        self.smooth, self.has_dual = splitting.smooth, splitting.size > self.size
        if "epochs" not in state:
            state.update(
                vars(splitting.metric(snapshot, run)), epochs=0, share=1.0, measure_at=0, balance_at=1
            )
            state.update(multipliers=np.zeros(splitting.size), moved=math.inf, batch=self._first_batch())
            state.update(longest=LONGEST)
        self.metric = DiagonalMetric(state["scales"], state["intercept_scale"], state["centres"])
        self.scales = self.metric.flat_scales(problem.shape, problem.size)
        self.is_even = not np.ptp(self.scales)
        self.rates = splitting.dual_steps(self.scales[: self.size])
        self.step_size, self.stepper = 0.0, self._new_stepper()

    def _new_stepper(self) -> Callable[..., None]:
        return self.splitting.stepper(self.state["multipliers"], self.scales[: self.size], self.rates)

    def _first_batch(self) -> int:
        """One that costs a little less than the rest of a step. 0 stands for all the rows."""
        if self.rows is None:
            return 0
        passes = self.splitting.step_cost / curvature.pass_cost(self.problem)
        return math.ceil(passes * self.rows.n_samples / 3) if self.rows is self.problem else 1

    def epoch(self, snapshot: Snapshot) -> Snapshot:
        state, run = self.state, self.run
        if state["epochs"] >= state["measure_at"]:
            self._measure(snapshot)
        # Steps with momentum watch their own curvature, so their rounds are joined, which saves snapshots.
        for _ in range(1 if self._has_momentum else self._rounds):
            snapshot = self._round(snapshot)
            if run.expired():
                break
        state["epochs"] += 1
        if self.has_dual and state["epochs"] >= state["balance_at"]:
            self._balance(snapshot.point)
        if self.has_dual:
            snapshot = self._with_zeros(snapshot)
        batch = state["batch"] or (self.rows or self.problem).n_samples
        run.options.update(step_size=self.step_size, batch_size=batch, momentum=self._has_momentum)
        return self.splitting.answer(snapshot, state["multipliers"] if self.has_dual else None, run)

    def _with_zeros(self, snapshot: Snapshot) -> Snapshot:
        """x only nears the zeros of a term on copies of its entries. Put them in, if P does not rise."""
        splitting, point = self.splitting, snapshot.point.copy()
        lengths = np.append(np.ones(self.size), self.step_size / self.rates)
        point[splitting.zeros(point, self.state["multipliers"], lengths)] = 0
        if np.array_equal(point, snapshot.point):
            return snapshot
        sparse = self.smooth.snapshot(point, self.run)
        before, after = (one.value + self.problem.penalty(one.point) for one in (snapshot, sparse))
        return sparse if after <= before and after < math.inf else snapshot

    @property
    def _rounds(self) -> int:
        return 1 + self.state["epochs"] // GROWTH

    @property
    def _has_momentum(self) -> bool:
        return not (self.has_dual or self.state["batch"])

    @property
    def _relaxation(self) -> float:
        is_plain = self.has_dual and not self.state["batch"]
        return RELAXED - PLAIN * self.state["share"] / 2 if is_plain else 1.0

    def _measure(self, snapshot: Snapshot) -> None:
        """Find L. Enlarge the batch for as long as the step grows nearly in proportion."""
        state, found = self.state, None
        while self.rows is not None and 0 < FEWEST_BATCHES * state["batch"] <= self.rows.n_samples:
            found = found or self._batch_smoothness(snapshot, state["batch"])
            if found <= NOISY * (larger := self._batch_smoothness(snapshot, FEWEST_BATCHES * state["batch"])):
                found = max(2 * found - larger, larger)  # the part that is noise counts twice
                break
            state["batch"], found = FEWEST_BATCHES * state["batch"], larger
        else:
            state["batch"] = 0
            found = self._smoothness(snapshot, lambda point: self._gradient(point) - snapshot.gradient)
        is_constant = getattr(self.problem, "is_least_squares", False) is True
        state.update(measure_at=math.inf if is_constant else MEASURED * state["epochs"] + 1, moved=math.inf)
        # Where a loss has levelled off, the curvature at a point says nothing of that a step away.
        state["smoothness"] = max(found, state.get("smoothness", 0.0) / FLATTER)

    def _batch_smoothness(self, snapshot: Snapshot, size: int) -> float:
        rows = self.rows
        assert rows is not None
        batch = next(rows.batches(Plan(1.0, size), 1, self.run))[0]
        return self._smoothness(snapshot, lambda point: rows.batch_gradient(point, batch, self.run, snapshot))

    def _smoothness(self, snapshot: Snapshot, change: Callable[[Floats], Floats]) -> float:
        """The top eigenvalue, in the metric, of the Hessian that these changes of the gradient show."""
        metric, roots, value = self.metric, np.sqrt(self.scales), 0.0
        vector = roots * metric.centred_slope(snapshot.gradient)
        vector *= np.linalg.norm(vector) > 0  # its squares may underflow
        vector += (np.abs(vector).mean() or 1.0) / 2 * np.cos(np.arange(len(vector)) ** 2.0)
        size = math.sqrt(self._squares(snapshot.point))
        length = DIFFERENCE * (size or abs(snapshot.value) / float(np.linalg.norm(vector)) or 1.0)
        for _ in range(POWER_STEPS):
            vector *= roots * (length / float(np.linalg.norm(vector)))
            vector = roots * metric.centred_slope(change(snapshot.point + metric.plain_move(vector)))
            value, before = float(np.linalg.norm(vector)) / length, value
            if not 0 < value < math.inf:
                return before or self.state.get("smoothness", 1.0)
            if value < (1 + SETTLED) * before or self.run.expired():
                break
        return value

    def _gradient(self, point: Floats) -> Floats:
        return self.splitting.gradient(point, self.run)

    def _round(self, snapshot: Snapshot) -> Snapshot:
        state, run = self.state, self.run
        multiple = SAMPLED if state["batch"] else PLAIN if self.has_dual else ACCELERATED
        self.step_size = state["share"] * multiple / state["smoothness"]
        before = state["multipliers"].copy() if self.has_dual else state["multipliers"]
        take = (
            self._sampled_steps
            if state["batch"]
            else self._plain_steps
            if self.has_dual
            else self._fast_steps
        )
        point = take(snapshot)
        if np.isfinite(point).all():
            reached = self.smooth.snapshot(point, run)
            moved = math.hypot(*self._distances(point - snapshot.point, state["multipliers"] - before))
            if math.isfinite(reached.value) and self._is_stable(snapshot, reached, moved):
                state["moved"] = moved
                return reached
        # Undo it. The batch grows, so that in the end the steps are on all the rows, and surely stable.
        state["multipliers"][:], state["moved"] = before, math.inf
        self.stepper = self._new_stepper()
        if state.pop("before", None) is not None and state["stretch"] > 1:
            state["longest"] = state["stretch"] / 2
            return snapshot
        state["smoothness"] *= 2
        state["batch"] *= 2
        if state["batch"] and FEWEST_BATCHES * state["batch"] > (self.rows or self.problem).n_samples:
            self._measure(snapshot)
        return snapshot

    def _is_stable(self, start: Snapshot, end: Snapshot, moved: float) -> bool:
        """P need not fall, so it goes by the curvature along the move, and by the move's length."""
        metric, move = self.metric, end.point - start.point
        if (squares := self._squares(move)) <= DIFFERENCE**4 * self._squares(end.point):  # it is all rounding
            return True
        change = metric.centred_slope(end.gradient - start.gradient)
        limit = STABLE * (2 - self._relaxation) / self.step_size
        is_flat = float(change @ (self.scales * change)) <= limit**2 * squares
        if self._has_momentum:  # under a bounded gradient, the curvature hides a step that is far too long
            before, after = (one.value + self.problem.penalty(one.point) for one in (start, end))
            is_flat &= not after > before + RISE * abs(before)
            return (
                is_flat and self.step_size * float((end.gradient - start.gradient) @ move) <= 4 / 3 * squares
            )
        return is_flat and (not self.state["batch"] or moved <= BLOWN_UP * self.state["moved"])

    def _distances(self, move: Floats, change: Floats) -> tuple[float, float]:
        """Those of x and of the multipliers of L, each in the norm of its own step."""
        primal = self._squares(move) / self.step_size
        return math.sqrt(primal), math.sqrt(
            self.step_size * float((change[self.size :] ** 2 / self.rates).sum())
        )

    def _balance(self, point: Floats) -> None:
        """As the primal weight of Applegate and others' PDLP (2021)."""
        state = self.state
        if "anchor" in state:
            primal, dual = self._distances(
                point - state["anchor"], state["multipliers"] - state["dual_anchor"]
            )
            if primal and dual:
                factor = float(np.clip(math.sqrt(primal / dual), 1 / BOLDEST, BOLDEST))
                state.update(share=float(np.clip(factor * state["share"], SHORTEST, 1)), moved=math.inf)
        state.update(anchor=point, dual_anchor=state["multipliers"].copy())
        state["balance_at"] = BALANCED * state["epochs"]

    def _step(self, point: Floats, slope: Floats, stretch: float = 1.0, relaxation: float = 1.0) -> None:
        """In place. The intercept steps as that of the centred columns."""
        step = stretch * self.step_size
        if not self.problem.has_intercept:
            return self.stepper(point, slope, step, relaxation)
        before, slope = point.copy(), self.metric.centred_slope(slope)
        self.stepper(point, slope, step, relaxation)
        point[self.size :] -= relaxation * step * self.metric.intercept_scale * slope[self.size :]
        point[self.size :] = (before + self.metric.plain_move(point - before))[self.size :]

    def _plain_steps(self, snapshot: Snapshot) -> Floats:
        point, relaxation = snapshot.point.copy(), self._relaxation
        self._step(point, snapshot.gradient, relaxation=relaxation)
        for _ in range(STEPS - 1):
            if self.run.expired() or not math.isfinite(point.sum()):
                break
            self._step(point, self._gradient(point), relaxation=relaxation)
        return point

    def _sampled_steps(self, snapshot: Snapshot) -> Floats:
        rows, run, point = self.rows, self.run, snapshot.point.copy()
        assert rows is not None
        plan = Plan(self.step_size, self.state["batch"], metric=self.metric, stratified=True)
        count = ROUND * rows.n_samples // plan.batch_size
        if (
            rows is self.problem
            and (end := self.splitting.sampled_steps(self.stepper, snapshot, plan, count, run)) is not None
        ):
            return end
        for batch, _ in rows.batches(plan, count, run):
            self._step(point, snapshot.gradient + rows.batch_gradient(point, batch, run, snapshot))
            if not math.isfinite(point.sum()):
                break
        return point

    def _fast_steps(self, snapshot: Snapshot) -> Floats:
        """FISTA's, restarted by O'Donoghue and Candès's test. They lengthen where f is flat."""
        state, point, last = self.state, snapshot.point, None
        if "before" not in state:
            state.update(before=point, since=0, stretch=1.0)
        onward = point - state["before"]
        for _ in range(STEPS * self._rounds):
            ahead = point + state["since"] / (state["since"] + 3) * onward
            slope = snapshot.gradient if last is None and not state["since"] else self._gradient(ahead)
            if last is not None:
                bend = float((slope - last[1]) @ (move := ahead - last[0]))
                room = BENT * self._squares(move) / (self.step_size * bend) if bend > 0 else math.inf
                state["stretch"] = max(min(LONGER * state["stretch"], room, state["longest"]), 1.0)
            state.update(before=point, since=state["since"] + 1)
            point, last = ahead.copy(), (ahead, slope)
            self._step(point, slope, state["stretch"])
            onward = point - state["before"]
            uphill = self._inner(ahead - point, onward)
            if uphill > 0:
                state.update(before=point, since=0)
            if self.run.expired() or not math.isfinite(uphill):
                break
        return point

    def _squares(self, move: Floats) -> float:
        return self._inner(move, move)

    def _inner(self, one: Floats, other: Floats) -> float:
        """The product of two moves in the metric."""
        if self.metric.centres is not None:
            one, other = self.metric.centred_move(one), self.metric.centred_move(other)
        return float(one @ other / self.scales[0] if self.is_even else one @ (other / self.scales))


@hookimpl
def compopt_solvers() -> dict[str, type]:
    return {"primal-dual": PrimalDual}
