"""The standard errors that `fit` reports, where they are valid and cheap."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from compopt import LinearProblem, Result, Run
from compopt._inference import refusal, standard_errors
from compopt._parallel.threads import hold_cores, limit_threads, usable_threads
from compopt.cli._task import Task
from compopt.selection import CVResult
from compopt.selection._strength import at_strength
from compopt.typing import Floats

#: Nobody has asked for them, so they may take this many coefficients, and multiply-adds: under a second.
MOST, MOST_WORK = 1000, 1e10


def errors_of(
    task: Task,
    problem: Any,
    result: Result,
    validation: CVResult | None,
    n_threads: int | None,
    pairs: Sequence[int],
) -> Floats | None:
    """As `standard_errors` gives them under the model; or None."""
    problem = at_strength(problem, validation.best_strength) if validation else problem
    if not (result.converged and _is_cheap(problem)) or refusal(problem):
        return None
    total = problem.n_samples if task.data.weights is None else task.data.weights.sum()
    with limit_threads(n_threads), hold_cores():
        return standard_errors(problem, result, total, Run(n_threads=usable_threads()), pairs=pairs)


def _is_cheap(problem: LinearProblem) -> bool:
    per_row = (problem.matrix.nnz / problem.n_samples + 1) * problem.n_outputs
    return problem.size <= min(MOST, problem.n_samples) and problem.n_samples * per_row**2 <= MOST_WORK


def error_cell(errors: Floats | None, feature: int, output: int) -> list[str]:
    """For a row of the table of coefficients."""
    if errors is None:
        return []
    return ["not identified" if np.isnan(error := errors[feature, output]) else f"{error:.4g}"]


def error_report(task: Task, errors: Floats | None) -> dict[str, Any]:
    """For JSON, which has null where a coefficient is not identified."""
    if errors is None:
        return {}
    rows = np.where(np.isnan(errors), np.array(None), errors).tolist()
    rows, named = [row if len(row) > 1 else row[0] for row in rows], {}
    for name, row in zip(task.names, rows, strict=False):
        while name in named:  # as for the coefficients
            name += "'"
        named[name] = row
    return {"std_errors": named} | ({"intercept_std_error": rows[-1]} if task.intercept else {})
