"""Stochastic dual coordinate ascent (Shalev-Shwartz and Zhang, JMLR 14, 2013), with shrinking."""

import dataclasses
import math

import numpy as np

from compopt import LinearProblem, Problem, Run, Snapshot, Solver, declared, hookimpl
from compopt.prox import SeparableForm
from compopt.solver import State
from compopt_solvers._ascent.dual import ANCHOR, DUAL, Dual, minimiser

#: An epoch ends when a sweep of all the rows meets gaps that sum to this share of the tolerance. They were
#: met on the way, so less is left at its end. Each later epoch lowers the share by the second factor.
AIM, TIGHTEN = 2.0, 0.2
#: An epoch ends after the work of so many sweeps of all the rows, or so many sweeps of any size.
MOST_PASSES, MOST_SWEEPS = 50, 500
#: A row at a bound is set aside if its slack is over this many times the typical change of a margin.
SLACK = 3.0
#: All the rows come back whenever the gap has fallen by this factor.
RECALL = 1e-3
#: The sweeps are slow once one of the rows in play leaves this share of the gap, as nearly equal rows make
#: them. A row then adds a share of its last move to the next. That share is halved whenever a
#: sweep fails to raise the dual. Both are fitted to the hinge on text.
SLOW, MOMENTUM = 0.8, 0.5
#: Slow sweeps have a noisy gap. So they go on to this share of the aim before all the rows are checked, and
#: for at least so many passes since the last check.
SLOW_AIM, REST = 0.3, 1.0


@dataclasses.dataclass(kw_only=True)
class SDCA(Solver):
    """Dual coordinate ascent: each step maximises the dual in the variable of one row.

    It takes a `LinearProblem` whose loss has one output, under an elastic net with l2 > 0 on every feature.
    An epoch sweeps until the gap seems closed, and hands its dual point to the certificate.
    It has no options.
    """

    needs = frozenset({"data", "batches"})
    takes = frozenset({"nonsmooth"})

    def objection(self, problem: Problem) -> str | None:
        if problem.n_outputs > 1:
            return "its loss has several outputs"
        if (
            isinstance(problem, LinearProblem)
            and declared(problem).traits
            and not declared(problem.loss).conjugate_form()
        ):
            return "its loss is not smooth, and is neither the hinge nor the quantile loss"
        if max(problem.n_samples, problem.shape[0]) > np.iinfo(np.intc).max:
            return "it has too many rows or columns"
        form = declared(problem.prox).separable_form(problem.shape)
        if form is None or not form.l2.min() >= np.finfo(float).tiny:
            return "its prox is not L2 or an elastic net with l2 > 0 on every feature"
        return None

    def start(self, problem: Problem, snapshot: Snapshot, run: Run) -> State:
        assert isinstance(problem, LinearProblem)
        assert snapshot.derivatives is not None and snapshot.curvatures is not None
        run.options["tuned"] = True
        form = _form(problem)
        x, sums = problem.coefficients(snapshot.point), -problem.coefficients(snapshot.gradient)
        rows = np.zeros((problem.n_samples, 3))
        rows[:, ANCHOR] = np.nan
        # The derivatives are the start if the point that they give is nearer to x than zero is.
        is_warm = x.any() and np.vdot(form.l2, (minimiser(form, sums) - x) ** 2 - x**2) < 0
        if is_warm:
            rows[:, DUAL] = snapshot.derivatives[:, 0]
        else:
            sums[:] = 0
        state = {"aim": AIM, "rows": rows, "x": minimiser(form, sums), "intercept": 0.0, "imbalance": 0.0}
        if problem.has_intercept:
            state.update(intercept=snapshot.point[-1], imbalance=snapshot.gradient[-1] * is_warm)
            # The change in a margin that moves its derivative by 1. Across a kink it is about the loss.
            curvature = problem.loss.smoothness or float(snapshot.curvatures.mean())
            state["softness"] = 1 / curvature if curvature else abs(snapshot.value) or 1.0
        is_free = form.lower.max() == -np.inf and form.upper.min() == np.inf
        if form.l1.any() or np.ptp(form.l2) or not is_free:
            state["sums"] = sums
        return state

    def epoch(self, problem: Problem, snapshot: Snapshot, state: State, run: Run) -> Snapshot:
        assert isinstance(problem, LinearProblem)
        if "_dual" not in state:
            state["_dual"] = Dual(problem, _form(problem), state, run)
        dual: Dual = state["_dual"]
        sweeps, limit = dual.sweeps, run.passes + MOST_PASSES
        rows, slack, recall_at = dual.rows, math.inf, 0.0
        # The tolerance is relative to the objective at the end, which is estimated once the end seems near.
        target, is_sized = state["aim"] * run.tol * abs(snapshot.objective), False
        sweeps.gap, is_slow, momentum, rest_until = math.inf, False, MOMENTUM, 0.0
        for _ in range(MOST_SWEEPS):
            is_whole, before = len(rows) == len(dual.rows), sweeps.gap
            rows = dual.sweep(rows, slack, run, momentum * is_slow)
            momentum /= 2 if is_slow and not dual.step.gain > 0 else 1
            is_slow = is_slow or (not is_whole and sweeps.gap > SLOW * before)
            coming = sweeps.gap * (sweeps.gap / before if sweeps.gap < before < math.inf else 1)
            if not is_sized and coming <= target:
                size = min(abs(dual.objective(problem)), abs(snapshot.objective))
                target, is_sized = state["aim"] * run.tol * size, True
            if is_whole and sweeps.gap + dual.intercept_gap() <= target:
                state["aim"] *= TIGHTEN
                break
            if run.passes >= limit or run.expired():
                break
            slack = SLACK * math.sqrt(sweeps.motion / sweeps.moved) if sweeps.moved else math.inf
            if is_whole:
                recall_at, rest_until = RECALL * sweeps.gap, run.passes + REST * is_slow
            elif run.passes < rest_until:
                continue
            elif coming <= target * (SLOW_AIM if is_slow else 1) or sweeps.gap <= max(
                recall_at, dual.intercept_gap()
            ):
                rows = dual.rows  # to check them, or because the intercept needs them
        dual.save(state)
        point = np.append(dual.x, [sweeps.intercept] * problem.has_intercept)
        reached = problem.snapshot(point, run)
        # Only the dual is sure to improve, and on the way its point may be far worse than the last.
        best = (
            reached
            if reached.objective <= snapshot.objective + declared(problem).rounding(snapshot)
            else snapshot
        )
        return dataclasses.replace(best, dual=state["rows"][:, DUAL, None])


def _form(problem: Problem) -> SeparableForm:
    form = declared(problem.prox).separable_form(problem.shape)
    assert form is not None
    return form


@hookimpl
def compopt_solvers() -> dict[str, type]:
    return {"sdca": SDCA}
