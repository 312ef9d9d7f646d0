"""Race compopt against other libraries: seconds from arrays in memory to within 1e-6 of P*, relatively.

Writes race.md, race.json and race.png. Real data comes from the folder COMPOPT_DATA; without it the
problems are generated look-alikes.
"""

import argparse
import math
import multiprocessing
import statistics
import sys
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import joblib

import compopt
from asv_bench import composite, data, problems, report
from asv_bench.calibration import TOLERANCES, Calibration
from asv_bench.contenders import PEERS, fit_compopt
from asv_bench.problems import TARGET, Case
from asv_bench.worker import Run, Worker

_REPEATS = 3
#: A peer's repeats stop once they have taken this many seconds.
_REPEAT_BUDGET = 5.0
#: A peer's run is cut off at this multiple of the best peer's time.
_CUT_OFF = 1.25


def log(line: str) -> None:
    print(line, file=sys.stderr, flush=True)


def measure_peer(name: str, case: Case, threads: int, rung: int, limit: float) -> dict[str, Any] | None:
    """The median of a few runs that reach the target. A peer that misses it gets the next tolerance."""
    times: list[float] = []
    with Worker(PEERS[name].fit, case, threads) as worker:
        while len(times) < _REPEATS and sum(times) < _REPEAT_BUDGET and rung < len(TOLERANCES):
            run = worker.run(TOLERANCES[rung], limit)
            if run.failure or (times and not case.error(run.objective) <= TARGET):
                break
            if case.error(run.objective) <= TARGET:
                times.append(run.seconds)
                reached = {"tol": TOLERANCES[rung], "error": case.error(run.objective)}
            else:
                rung += 1
    if not times:
        return None
    return {
        "name": name,
        "label": PEERS[name].label,
        "threads": threads,
        "seconds": statistics.median(times),
        **reached,
    }


def measure_peers(calibration: Calibration, limit: float) -> list[dict[str, Any]]:
    """The contenders, each on the better of one and two threads, fastest first."""
    case, timings = calibration.case, []
    for name in calibration.contenders():
        PEERS[name].prepare(case)
        serial = calibration.settings[name]
        timed = []
        for threads in (1, 2) if PEERS[name].parallel else (1,):
            if timing := measure_peer(name, case, threads, serial.rung, limit):
                timed.append(timing)
                limit = min(limit, _CUT_OFF * timing["seconds"])
        if timed:
            timings.append(min(timed, key=lambda timing: timing["seconds"]))
    return sorted(timings, key=lambda timing: timing["seconds"])


def measure_compopt(case: Case, limit: float, n_seeds: int, solver: str | None) -> dict[str, Any]:
    """The median over seeds, with default options."""
    runs: list[Run] = []
    with Worker(partial(fit_compopt, solver=solver), case, joblib.cpu_count()) as worker:
        for seed in range(n_seeds):
            runs.append(worker.run(None, limit, seed=seed))
            error = max(case.error(run.objective) for run in runs)
            if runs[-1].failure or not error <= TARGET:
                return {"seconds": None, "failure": runs[-1].failure or f"error {error:.1e}"}
    times = [run.seconds for run in runs]
    return {"seconds": statistics.median(times), "times": times, "error": error}


def race_composite(name: str, options: argparse.Namespace) -> dict[str, Any]:
    """In a process of its own, since this one must start no threads before it forks."""
    log(name)
    if options.calibrate_only:
        return {}
    with ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as pool:
        row = pool.submit(composite.race, name, options.time_limit, options.seeds, options.solver).result()
    log("  " + report.table_row(row))
    return row


def race(name: str, options: argparse.Namespace) -> dict[str, Any]:
    log(name)
    case = problems.load(name)
    calibration = Calibration(case, options.calibration, options.time_limit, afresh=options.recalibrate)
    if options.calibrate_only or not calibration.settings:
        for peer in calibration.untried():
            if peer in options.peers:
                setting = calibration.search(peer)
                log(f"  {PEERS[peer].label}: {setting.failure or f'{setting.seconds:.3g} s'}")
    if options.calibrate_only:
        return {}
    peers = measure_peers(calibration, options.time_limit)
    ours = measure_compopt(calibration.case, options.time_limit, options.seeds, options.solver)
    row = {"problem": name, "optimum": calibration.case.optimum, "peers": peers, "compopt": ours}
    row.update(solver=options.solver, generated=data.is_generated(problems.RECIPES[name].data))
    row["untried"] = [PEERS[peer].label for peer in calibration.untried()]
    log("  " + report.table_row(row))
    if min([ours.get("error", math.inf), *(peer["error"] for peer in peers)]) < -TARGET / 10:
        log(f"  warning: a run went below the P* of {name}, so the target is too easy")
    return row


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m asv_bench.race", description=__doc__)
    add = parser.add_argument
    known = [name for names in report.SETS.values() for name in names]
    add("problems", nargs="*", metavar="PROBLEM", help=f"in place of a set: {', '.join(known)}")
    add("--set", nargs="+", choices=report.SETS, default=report.SETS, dest="sets", help="by default, all")
    add("--publish", action="store_true", help="write the tables and the chart into the manual and README")
    add("--output", type=Path, default=Path(".race"), help="the folder to write to (default: .race)")
    add("--calibration", type=Path, default=Path(".race/calibration.json"), help="kept between runs")
    add("--recalibrate", action="store_true", help="search every peer's tolerance again")
    add("--calibrate-only", action="store_true", help="only calibrate the peers that the file lacks")
    add("--peers", nargs="+", choices=PEERS, default=PEERS, metavar="PEER", help="calibrate only these")
    add("--time-limit", type=float, default=120, metavar="SECONDS", help="for one run (default: 120)")
    add("--solver", metavar="NAME", help="one of compopt's solvers, in place of its default")
    add("--seeds", type=int, default=3, help="compopt's time is the median over these (default: 3)")
    options = parser.parse_args(arguments)
    if unknown := [name for name in options.problems if name not in known]:
        parser.error(f"unknown problem {unknown[0]!r}; the choices are {', '.join(known)}")
    if options.solver not in (None, *compopt.solvers()):
        parser.error(f"unknown solver {options.solver!r}; the choices are {', '.join(compopt.solvers())}")
    if options.seeds < 1 or not options.time_limit > 0:
        parser.error("--seeds and --time-limit must be positive")

    rows = []
    for name in options.problems or [name for group in options.sets for name in report.SETS[group]]:
        if row := (race if name in problems.RECIPES else race_composite)(name, options):
            rows.append(row)
            report.write_tables(rows, options.output)  # as it goes, so that an interrupted race leaves them
    if rows:
        report.plot(rows, options.output / "race.png")
        print((options.output / "race.md").read_text())
    if rows and options.publish:
        report.publish(rows)


if __name__ == "__main__":
    main()
