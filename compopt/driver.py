"""`solve`: the only loop that stops, records, calls back and checkpoints."""

import contextlib
import difflib
import math
import os
import time
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from compopt import registry
from compopt._checkpoint import Checkpoint
from compopt._course import Course
from compopt._kernels.threads import hold_cores, usable_threads
from compopt.errors import ConvergenceWarning, check_count, check_number, unknown_name
from compopt.problem import Problem
from compopt.result import Result
from compopt.run import Run
from compopt.solver import Solver
from compopt.typing import Floats


def solvers() -> list[str]:
    """The names that `solve` takes."""
    return registry.names("solver")


def solve(
    problem: Problem,
    solver: str | Solver = "ms2gd",
    *,
    x0: ArrayLike | Result | None = None,
    tol: float = 1e-6,
    max_epochs: int = 1000,
    max_time: float | None = None,
    seed: int | None = None,
    n_threads: int | None = None,
    callback: Callable[[Result], bool | None] | None = None,
    progress: bool = False,
    checkpoint: str | os.PathLike[str] | None = None,
    **solver_options: Any,
) -> Result:
    """Minimise a problem.

    solver: a name from `solvers()`, made with `solver_options`, or an instance.
    x0: the starting coefficients, zeros by default; or an earlier `Result`, to start from its intercept too.
    tol: the relative gap at which to stop. 0 asks for exactly `max_epochs` epochs.
    max_time: a limit in seconds.
    seed: with the same thread count, a seed gives the same bits.
    n_threads: by default, all that the process is allowed.
    callback: called with the `Result` so far after each epoch. Returning True stops the run.
    progress: show a progress bar on standard error.
    checkpoint: a file to save the run in as it goes, and to resume from if it exists.

    A run that is stopped early returns its best iterate. After Ctrl-C, that is the `result` attribute of
    the KeyboardInterrupt.
    """
    began = time.perf_counter()
    if not isinstance(problem, Problem):
        raise TypeError(
            f"problem must be a compopt.Problem, such as a LinearProblem, not {type(problem).__name__}"
        )
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be callable, not {type(callback).__name__}")
    max_epochs = check_count("max_epochs", max_epochs, least=0)
    run = Run(
        rng=np.random.default_rng(None if seed is None else check_count("seed", seed, least=0)),
        n_threads=usable_threads(None if n_threads is None else check_count("n_threads", n_threads)),
        tol=check_number("tol", tol),
        deadline=math.inf if max_time in (None, math.inf) else began + check_number("max_time", max_time),
    )
    algorithm = create_solver(solver, solver_options)
    run.options.update(
        solver=solver if isinstance(solver, str) else type(solver).__name__, n_threads=run.n_threads
    )
    _check_needs(algorithm, run.options["solver"], problem)

    with hold_cores(), _progress_bar(progress) as show:
        course = Course(problem, algorithm, run, _starting_point(problem, x0), began)
        keeper = None if checkpoint is None else Checkpoint(checkpoint, course, seed)
        try:
            stop = _run_epochs(course, max_epochs, keeper, show, callback)
        except KeyboardInterrupt as interrupt:
            interrupt.result = course.interrupted()  # type: ignore[attr-defined]
            raise
    result = course.result(course.status or stop)
    if result.status == "max_epochs" and tol and not result.options.get("tuned"):
        course.check_progress()
    _warn(result, tol)
    return result


def _run_epochs(
    course: Course,
    max_epochs: int,
    keeper: Checkpoint | None,
    show: Callable[[dict[str, Any]], None],
    callback: Callable[[Result], bool | None] | None,
) -> str:
    """Returns what stopped the run, for when that was not the certificate."""
    if keeper is None or not keeper.resume():
        course.begin()
    stop = "max_epochs"
    while course.status is None and course.n_epochs < max_epochs and stop == "max_epochs":
        course.advance()
        if keeper is not None:
            keeper.save()
        show(course.history[-1])
        asked = callback is not None and callback(course.result("running"))
        late = time.perf_counter() >= course.run.deadline
        stop = "callback" if asked else "max_time" if late else stop
    if keeper is not None:
        keeper.save(final=True)
    course.finish()
    return stop


def create_solver(solver: str | Solver, options: dict[str, Any]) -> Solver:
    """The solver that a name and its options, or an instance, stands for."""
    try:
        algorithm = registry.create("solver", solver, **options) if isinstance(solver, str) else solver
    except TypeError:
        own = solve.__kwdefaults__ or {}
        for option in options:  # a misspelt keyword of `solve` arrives as an option of the solver
            if difflib.get_close_matches(option, own, cutoff=0.8):
                raise TypeError(unknown_name("option", option, own)) from None
        raise
    if not isinstance(algorithm, Solver):
        raise TypeError(f"solver must be a name or a compopt.Solver instance, not {algorithm!r}")
    if options and algorithm is solver:
        raise TypeError(f"options ({', '.join(options)}) go with a solver's name; give them to the instance")
    return algorithm


def _check_needs(algorithm: Solver, name: str, problem: Problem) -> None:
    if missing := set(algorithm.needs) - problem.abilities:
        offered = [pair for record in registry.report() for pair in record.provides.get("solver", {}).items()]
        able = sorted(
            {name for name, other in offered if set(getattr(other, "needs", ())) <= problem.abilities}
        )
        raise ValueError(
            f"{name} cannot solve a {type(problem).__name__}, which lacks "
            f"{', '.join(map(repr, sorted(missing)))}. These can: {', '.join(able)}"
        )


def _starting_point(problem: Problem, x0: ArrayLike | Result | None) -> Floats:
    if isinstance(x0, Result):
        return problem.join(x0.x, x0.intercept if problem.has_intercept else 0.0, "x0")
    return np.zeros(problem.size) if x0 is None else problem.join(x0, name="x0")


@contextlib.contextmanager
def _progress_bar(wanted: bool) -> Iterator[Callable[[dict[str, Any]], None]]:
    if not wanted:
        yield lambda record: None
        return
    from tqdm.auto import tqdm

    with tqdm(unit=" epochs") as bar:

        def show(record: dict[str, Any]) -> None:
            gap = "" if record["gap"] is None else f", gap={record['gap']:.1e}"
            bar.set_postfix_str(f"objective={record['objective']:.8g}{gap}", refresh=False)
            bar.update(record["epoch"] - bar.n)

        yield show


def _warn(result: Result, tol: float) -> None:
    if result.status == "no_minimiser":
        message = "no minimiser exists: the classes are separable, so x would grow for ever. Add a penalty."
    elif result.status == "max_time" or (result.status == "max_epochs" and tol):
        gap = (
            ""
            if result.gap is None
            else f" with a gap of {result.gap:.1e} on an objective of {result.objective:.3g}"
        )
        message = (
            f"{result.options['solver']} reached {result.status} after {result.n_epochs} epochs{gap}, "
            f"short of tol={tol:g}. Try a larger {result.status} or tol, or a stronger penalty."
        )
        if result.options["solver"] != "ms2gd" or not result.options.get("tuned"):
            message += " ms2gd with default options is usually quicker."
    else:
        return
    warnings.warn(message, ConvergenceWarning, stacklevel=3)
