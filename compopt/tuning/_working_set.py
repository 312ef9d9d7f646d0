"""Solves on the features that matter, where the solution is sparse."""

import math
from collections.abc import Callable

import numpy as np

from compopt.problem import Problem, Snapshot
from compopt.run import Run
from compopt.solver import State

P = dict(first=1000, grow=2.0, cut=0.03, most=30, least=0.6)


def solve_round(
    epoch: Callable[[Problem, Snapshot, State, Run], Snapshot],
    problem: Problem,
    snapshot: Snapshot,
    state: State,
    run: Run,
) -> Snapshot | None:
    d = problem.shape[0]
    scores = problem.prox.entry_scores(problem.coefficients(snapshot.gradient)) if d > 500 else None
    if scores is None:
        return None
    used = problem.coefficients(snapshot.point).reshape(d, -1).any(axis=1)
    waiting = int((scores[~used] > 1).sum())
    scores = np.where(used, np.inf, scores)
    size = min(d, int(max(P["first"], P["grow"] * used.sum(), (scores == np.inf).sum() + 1)))
    features = np.flatnonzero(scores >= max(np.partition(scores, d - size)[d - size], P["least"]))
    restricted = problem._restrict(features, snapshot, run) if len(features) else None
    if restricted is None:
        return None
    run.options["working_set"] = True
    part, current = restricted
    inner = {key: state[key] for key in ("trust", "damping", "rejections")}
    goal = 0.7 * run.tol * abs(snapshot.objective)
    if waiting > 0.02 * used.sum():
        goal = max(goal, P["cut"] * _gap(problem, snapshot))
    for i in range(P["most"]):
        current = epoch(part, current, inner, run)
        if run.expired() or _gap(part, current) <= goal:
            break
    if P.get("v"):
        print(
            len(features),
            part._design.rows.nnz,
            used.sum(),
            waiting,
            i + 1,
            _gap(part, current),
            current.objective,
            inner["rejections"],
        )
    point = np.zeros((problem.size // math.prod(problem.shape[1:]), math.prod(problem.shape[1:])))
    point[np.append(features, -1) if problem.has_intercept else features] = current.point.reshape(
        -1, point.shape[1]
    )
    return problem.snapshot(point.ravel(), run)


def _gap(problem: Problem, snapshot: Snapshot) -> float:
    return min(problem._penalty_gaps(snapshot.point, snapshot.gradient).values(), default=math.inf)
