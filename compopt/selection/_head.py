"""The head of a path: its first points, and usually all of them, as the first try has proved them."""

import time
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike

from compopt._direct._centred import PASSES
from compopt._direct._folds import Folds
from compopt._members import overrides
from compopt.driver._first_try import cores_for, first_try, is_wanted, prepared, result_of
from compopt.driver._solve import new_run, split_options, start_point
from compopt.errors import check_count
from compopt.problem import LinearProblem, Problem
from compopt.result import Result
from compopt.run import Run
from compopt.selection._folds import Fold
from compopt.selection._strength import at_strength
from compopt.typing import Floats


@dataclass(frozen=True)
class Head:
    """It makes a `Result` only when one is asked for."""

    #: The problem at a strength of 1, and the rows of `Descent.solutions`.
    unit: Problem
    solutions: Any
    seconds: float
    run: Run

    def __len__(self) -> int:
        return len(self.solutions)

    def result(self, position: int) -> Result:
        solution = np.array(self.solutions[position])
        solution[PASSES] += 0 if position else self.run.passes
        return result_of(self.unit, solution, self.seconds / len(self), self.run)


def run_for_first_try(options: dict[str, Any], began: float) -> Run | None:
    """None if these options of `solve` rule one out along a path. A callback is owed every epoch."""
    given = split_options(options)
    max_epochs = check_count("max_epochs", given["max_epochs"], least=0)
    run = new_run(given["tol"], given["max_time"], given["seed"], given["n_threads"], began)
    is_watched = given["callback"] is not None or given["checkpoint"] is not None
    return (
        run
        if is_wanted(given["solver"], given["solver_options"], run.tol, max_epochs) and not is_watched
        else None
    )


def head_of(
    problem: Problem, strengths: Floats, x0: ArrayLike | Result | None, options: dict[str, Any]
) -> Head | None:
    """At strengths that do not rise."""
    began = time.perf_counter()
    if (run := run_for_first_try(options, began)) is None:
        return None
    unit = at_strength(problem, 1.0)
    found = first_try(unit, strengths, start_point(unit, x0), run)
    return None if found is None else Head(unit, found, time.perf_counter() - began, run)


def fold_heads(
    problem: Problem, strengths: Floats, folds: Sequence[Fold], options: dict[str, Any]
) -> list[Any]:
    """For each fold, a `Head` that reaches the last strength, or None."""
    began = time.perf_counter()
    run = run_for_first_try(options, began)
    if (
        run is None
        or not isinstance(problem, LinearProblem)
        or overrides(problem, "subset", "held_out_loss", "margins")
    ):
        return [None] * len(folds)
    unit = at_strength(problem, 1.0)
    if (parts := prepared(unit, strengths)) is None or parts[0] != "whole" or len(parts[2]) < len(strengths):
        return [None] * len(folds)
    with cores_for(unit):
        found = Folds(cast(LinearProblem, unit), *parts[1:], folds).solve(run)
    seconds = (time.perf_counter() - began) / len(folds)
    return [None if one is None else Head(unit, one, seconds, run) for one in found]
