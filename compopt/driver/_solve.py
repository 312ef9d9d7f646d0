"""`solve`: the only loop that stops, records, calls back and checkpoints."""

import contextlib
import difflib
import math
import os
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from compopt import registry
from compopt._parallel.threads import usable_threads
from compopt.driver._checkpoint import Checkpoint, writer
from compopt.driver._first_try import cores_for, is_wanted, solve_at_once
from compopt.driver._progress import Progress
from compopt.driver._route import able_solvers, refusal
from compopt.driver._warnings import warn_unless_converged
from compopt.errors import check_count, check_number, unknown_name
from compopt.problem import Problem, Snapshot
from compopt.problem._parts import have_same_data
from compopt.result import Result
from compopt.run import Run, SeededRun, Shared
from compopt.solver import Solver
from compopt.splitting._blocks import OverBlocks, sampled
from compopt.typing import Floats

#: The statuses of a run that has got where it was going.
SETTLED = ("converged", "stationary")


def solvers() -> list[str]:
    """The names that `solve` takes."""
    return registry.names("solver")


def solve(
    problem: Problem,
    solver: str | Solver = "auto",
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

    Parameters
    ----------
    problem : Problem
    solver : str or Solver
        A name from `solvers()`, or an instance. "auto" chooses from the problem's shape. With any solver
        option it means "ms2gd", and with a checkpoint it means the solver that wrote that.
    x0 : array_like or Result, optional
        The starting coefficients, zeros by default; or an earlier result, to start from its intercept too.
    tol : float
        The relative gap at which to stop. 0 asks for exactly `max_epochs` epochs.
    max_epochs : int
    max_time : float, optional
        A limit in seconds.
    seed : int, optional
        With the same thread count, a seed gives the same bits.
    n_threads : int, optional
        By default, all that the process is allowed.
    callback : callable, optional
        Called with the `Result` so far after each epoch. Returning True stops the run.
    progress : bool
        Show a progress bar on standard error.
    checkpoint : path, optional
        A file to save the run in as it goes, and to resume from if it exists.
    **solver_options
        Those of a solver that is given by name.

    Returns
    -------
    Result
        A run that is stopped early gives its best iterate. After Ctrl-C, that is the `result` attribute of
        the KeyboardInterrupt.

    Warns
    -----
    ConvergenceWarning
        If the run ran out of epochs or time, stalled, or found that there is no minimiser.
    """
    limits = tol, max_epochs, max_time
    result = solve_carrying(
        Carry(), problem, solver, x0, *limits, seed, n_threads, callback, progress, checkpoint, solver_options
    )
    warn_unless_converged(problem, result, tol)
    return result


def solve_quietly(problem: Problem, **options: Any) -> Result:
    """`solve` with no warning, for a caller that looks at the status itself."""
    return solve_carrying(Carry(), problem, **split_options(options))


@dataclass
class Carry:
    """What one solve leaves to the next."""

    cache: dict[str, Any] = field(default_factory=dict)
    shared: Shared = field(default_factory=Shared)
    #: The last problem, result and snapshot.
    last: tuple[Problem, Result, Snapshot] | None = None


def split_options(options: dict[str, Any]) -> dict[str, Any]:
    """The arguments of `solve_carrying` that keywords of `solve` stand for."""
    defaults = {"solver": (solve.__defaults__ or ())[0], **(solve.__kwdefaults__ or {})}
    others = {name: value for name, value in options.items() if name not in defaults}
    return {**{name: options.get(name, value) for name, value in defaults.items()}, "solver_options": others}


def solve_carrying(
    carry: Carry,
    problem: Problem,
    solver: str | Solver,
    x0: ArrayLike | Result | None,
    tol: float,
    max_epochs: int,
    max_time: float | None,
    seed: int | None,
    n_threads: int | None,
    callback: Callable[[Result], bool | None] | None,
    progress: bool,
    checkpoint: str | os.PathLike[str] | None,
    solver_options: dict[str, Any],
) -> Result:
    began = time.perf_counter()
    if not isinstance(problem, Problem):
        raise TypeError(
            f"problem must be a compopt.Problem, such as a LinearProblem, not {type(problem).__name__}"
        )
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be callable, not {type(callback).__name__}")
    max_epochs = check_count("max_epochs", max_epochs, least=0)
    run = new_run(tol, max_time, seed, n_threads, began)
    run.carried, run._shared = carry.cache, carry.shared
    # Along a path it has had its turn, and a checkpoint knows how its run went.
    is_saved = isinstance(checkpoint, str | os.PathLike) and os.path.exists(checkpoint)
    is_first = (
        "path" not in carry.cache and not is_saved and is_wanted(solver, solver_options, tol, max_epochs)
    )
    proved, interrupt = None, None
    try:
        proved = solve_at_once(problem, start_point(problem, x0), run, began) if is_first else None
    except KeyboardInterrupt as error:
        interrupt = error  # it is raised again once there is a result to go with it
    if proved and not (proved[1].history and (callback or progress or checkpoint is not None)):
        return proved[1]

    algorithm = _named_solver(problem, solver, solver_options, checkpoint, run)
    with cores_for(problem), _progress_bar(progress) as show:
        so_far = Progress(problem, algorithm, run, _start(problem, x0, carry, run), began)
        keeper = None if checkpoint is None else Checkpoint(checkpoint, so_far, seed)
        try:
            if interrupt is not None:
                raise interrupt
            if keeper is None or not keeper.resume():
                so_far.begin()
            if proved:
                so_far.adopt(*proved)
                _report(so_far, keeper, show, callback)
            stop = _run_epochs(so_far, max_epochs, keeper, show, callback)
        except KeyboardInterrupt as error:
            error.result = so_far.interrupted()  # type: ignore[attr-defined]
            raise
    result = so_far.result(so_far.status or stop)
    carry.last = (problem, result, so_far.snapshot) if result.status in SETTLED else None
    if result.status in ("max_epochs", "stalled") and tol and not result.options.get("tuned"):
        so_far.check_progress()
    return result


def new_run(tol: float, max_time: float | None, seed: int | None, n_threads: int | None, began: float) -> Run:
    """From these arguments of `solve`, which it checks."""
    return SeededRun(
        rng=None if seed is None else check_count("seed", seed, least=0),
        n_threads=usable_threads(None if n_threads is None else check_count("n_threads", n_threads)),
        tol=check_number("tol", tol),
        deadline=math.inf if max_time in (None, math.inf) else began + check_number("max_time", max_time),
    )


def _named_solver(
    problem: Problem, solver: str | Solver, options: dict[str, Any], checkpoint: object, run: Run
) -> Solver:
    """The solver that the arguments of `solve` stand for, once it is known to take the problem."""
    if isinstance(solver, str) and solver == "auto" and options:
        solver, run.options["route"] = "ms2gd", "the options that were given are those of mS2GD"
    elif isinstance(solver, str) and solver == "auto":
        solver = writer(checkpoint) or solver
    algorithm, name = (
        create_solver(solver, options),
        solver if isinstance(solver, str) else type(solver).__name__,
    )
    run.options.update(solver=name, n_threads=run.n_threads)
    if (reason := refusal(algorithm, problem)) is not None:
        if (blocks := sampled(problem)) not in (None, problem) and refusal(
            algorithm, blocks or problem
        ) is None:
            return OverBlocks(algorithm)
        able = ", ".join(able_solvers(problem))
        advice = f"These can: {able}" if able else "Nor can any other solver that is installed"
        raise ValueError(f"{name} cannot solve {reason}. {advice}")
    return algorithm


def _run_epochs(
    so_far: Progress,
    max_epochs: int,
    keeper: Checkpoint | None,
    show: Callable[[dict[str, Any]], None],
    callback: Callable[[Result], bool | None] | None,
) -> str:
    """Returns what stopped the run, for when that was not the certificate."""
    stop = "max_epochs"
    while so_far.status is None and so_far.n_epochs < max_epochs and stop == "max_epochs":
        so_far.advance()
        asked = _report(so_far, keeper, show, callback)
        late = time.perf_counter() >= so_far.run.deadline
        stop = "callback" if asked else "max_time" if late else stop
    if keeper is not None:
        keeper.save(final=True)
    so_far.finish(stop)
    return stop


def _report(
    so_far: Progress,
    keeper: Checkpoint | None,
    show: Callable[[dict[str, Any]], None],
    callback: Callable[[Result], bool | None] | None,
) -> bool:
    """Pass on an epoch. True if the callback asks to stop."""
    if keeper is not None:
        keeper.save()
    show(so_far.history[-1])
    return bool(callback is not None and callback(so_far.result("running")))


def create_solver(solver: str | Solver, options: dict[str, Any]) -> Solver:
    """Make the solver that `solve` would.

    Parameters
    ----------
    solver : str or Solver
        A name, or an instance to pass through.
    options : dict
        Those of a solver that is given by name.

    Returns
    -------
    Solver
    """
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


def _start(problem: Problem, x0: ArrayLike | Result | None, carry: Carry, run: Run) -> Snapshot:
    """The first snapshot. Only its penalty is new if the last solve ended there, on the same data."""
    if carry.last is not None and x0 is carry.last[1] and have_same_data(carry.last[0], problem):
        snapshot = carry.last[2]
        return replace(snapshot, objective=snapshot.value + problem.penalty(snapshot.point), dual=None)
    point = start_point(problem, x0)
    with np.errstate(all="ignore"):
        return problem.snapshot(np.zeros(problem.size) if point is None else point, run)


def start_point(problem: Problem, x0: ArrayLike | Result | None) -> Floats | None:
    if isinstance(x0, Result):
        return problem.join(x0.x, x0.intercept if problem.has_intercept else 0.0, "x0")
    return None if x0 is None else problem.join(x0, name="x0")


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
