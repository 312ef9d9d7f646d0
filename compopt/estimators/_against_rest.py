"""Solves the problems of classes that are fitted against the rest, side by side."""

import threading
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from compopt._members import is_bundled
from compopt._parallel.threads import usable_threads
from compopt.driver import solve
from compopt.driver._solve import split_options
from compopt.errors import check_count
from compopt.problem import LinearProblem
from compopt.result import Result


def solve_each(
    problems: Sequence[LinearProblem], starts: Sequence[Result | None], options: dict[str, Any]
) -> list[Result]:
    """Each takes its own passes: one solve with an output for each class was no quicker on text."""
    given, first, is_over = split_options(options), problems[0], threading.Event()
    cores = usable_threads(given["n_threads"] and check_count("n_threads", given["n_threads"]))
    is_ours = (
        len(problems) > 1 and given["solver"] == "auto" and all(map(is_bundled, (first.loss, first.prox)))
    )
    is_watched = given["callback"] is not None or given["checkpoint"] is not None or given["progress"]
    workers = min(cores, len(problems)) if is_ours and not is_watched else 1

    def one(problem: LinearProblem, start: Result | None) -> Result:
        return solve(problem, **{"x0": start, **options})

    if workers < 2:
        return list(map(one, problems, starts))
    options = options | {"n_threads": cores // workers, "callback": lambda _: is_over.is_set()}
    with ThreadPoolExecutor(workers) as pool:
        try:
            return list(pool.map(one, problems, starts))
        finally:  # after an error or Ctrl-C, the others are not to go on
            is_over.set()
