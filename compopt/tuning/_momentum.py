"""Starts each epoch from the best point on the plane through the last few snapshots."""

import numpy as np

from compopt.problem import Problem, Snapshot
from compopt.run import Run
from compopt.solver import State

P = dict(memory=3, gain=0.05, zeros=True, on=True)


def launch(problem: Problem, snapshot: Snapshot, state: State, run: Run) -> Snapshot:
    past = state.get("_past", [])
    state["_past"] = [*past, snapshot][-P["memory"] :]
    if not past or not P["on"]:
        return snapshot
    mu = problem.prox.strong_convexity
    count = problem.coefficients(snapshot.point).size
    moves = np.array([one.point - snapshot.point for one in past])
    turns = np.array([one.gradient - snapshot.gradient for one in past])
    squares = moves[:, :count] @ moves[:, :count].T
    f_curv = moves @ turns.T
    f_curv = (f_curv + f_curv.T) / 2
    curv = f_curv + mu * squares
    penalties = np.array([one.objective - one.value for one in past]) - (snapshot.objective - snapshot.value)
    f_slope = moves @ snapshot.gradient
    slope = f_slope + penalties - mu / 2 * squares.diagonal()
    if not np.isfinite(curv).all():
        return snapshot
    values, vectors = np.linalg.eigh(curv)
    keep = values > 1e-6 * values[-1]
    shares = -vectors[:, keep] @ ((vectors[:, keep].T @ slope) / values[keep])
    if not -slope @ shares / 2 > P["gain"] * (past[-1].objective - snapshot.objective):
        return snapshot
    point = snapshot.point + shares @ moves
    if P["zeros"]:
        point[:count][snapshot.point[:count] == 0] = 0
    run.options["momentum"] = True
    return problem._blend(problem.project(point), [*past, snapshot], np.append(shares, 1 - shares.sum()), run)


def restart(state: State) -> None:
    state.pop("_past", None)
