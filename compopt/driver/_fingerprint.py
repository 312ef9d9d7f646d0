"""Tells whether a checkpoint is of this problem.

A problem is known by what it computes, and not by its bytes. That works for functions and for data on other
machines, and costs no pass.
"""

import numpy as np

from compopt.problem import Problem, SmoothProblem, Snapshot
from compopt.prox._composed import has_exact_prox
from compopt.prox._probing import NULL_STEP
from compopt.prox._terms import Term, terms_of
from compopt.typing import Floats

#: Marks agree to this share, since rounding differs between machines and thread counts.
AGREEMENT = 1e-10
#: The sizes at which R is probed, with a step of the same size.
SIZES = (-1e6, -1.0, 1e-6, 1.0, 1e6)
#: Those at which its domain and its value are, each near enough to the next for a bound to show in one.
FAR_SIZES = tuple(sign * 10.0**power for power in range(-18, 40, 6) for sign in (1, -1))


def snapshot_marks(snapshot: Snapshot) -> Floats:
    rows = np.zeros(1) if snapshot.derivatives is None else snapshot.derivatives
    return np.array(
        [_mark(part) for part in (np.array(snapshot.value), snapshot.point, snapshot.gradient, rows)]
    )


def prox_marks(problem: Problem, *, far: bool) -> Floats:
    if not has_exact_prox(problem.prox):
        return np.vstack([_term_marks(term, far=far) for term in terms_of(problem.prox, problem.shape)])
    pattern, marks = np.sin(1.0 + np.arange(problem.size)), []
    for size in FAR_SIZES if far else SIZES:
        with np.errstate(all="ignore"):
            point = _prox_at(problem, size * pattern, 0.0 if far else abs(size))
            marks += [_mark(point), _mark(np.array(problem.penalty(point)))]
    return np.nan_to_num(marks, posinf=0, neginf=0) if far else np.array(marks)


def _term_marks(term: Term, *, far: bool) -> Floats:
    """Those of its prox, and of its L."""
    alone = SmoothProblem(lambda x: (0.0, x), term.shape, term.prox)
    image = np.zeros(1) if term.L is None else term.L @ np.sin(1.0 + np.arange(term.L.shape[1]))
    return np.vstack([prox_marks(alone, far=far), _mark(image)])


def _prox_at(problem: Problem, point: Floats, step: float) -> Floats:
    try:
        return problem.prox_step(point, np.zeros(problem.size), step)
    except (
        ValueError,
        ArithmeticError,
        AssertionError,
    ):  # stored marks have a step of zero, which it may refuse
        return problem.prox_step(point, np.zeros(problem.size), step or NULL_STEP)


def agree(saved: Floats, found: Floats, at_start: Floats | None = None) -> bool:
    """Whether marks are equal but for rounding."""
    if saved.shape != found.shape:
        return False
    sizes = saved[:, 1] if at_start is None else saved[:, 1] + at_start[:, 1]
    return bool(np.isclose(saved, found, rtol=0, atol=AGREEMENT * sizes[:, None]).all())


def _mark(numbers: Floats) -> tuple[float, float]:
    """A sum that depends on each number and its place, and the size to judge it by."""
    flat = np.ravel(numbers)
    return float(flat @ np.cos(np.arange(len(flat)))), float(np.linalg.norm(flat))
