"""What each lever of the tuning is worth: the time with it off, over the time with default options."""

import argparse
import math
import statistics
import time
import warnings

import compopt
from asv_bench import data, problems
from compopt.tuning._options import LEVERS

#: A run is cut off at this multiple of the default's time.
_PATIENCE = 10


def _timed(
    case: problems.Case, seed: int, off: list[str], limit: float | None
) -> tuple[float, compopt.Result]:
    start = time.perf_counter()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", compopt.ConvergenceWarning)
        result = compopt.solve(case.problem(), seed=seed, max_time=limit, **dict.fromkeys(off, False))
    return time.perf_counter() - start if result.converged else math.inf, result


def _row(name: str, seeds: int) -> list[str]:
    case = problems.load(name)
    settings = {lever: [lever] for lever in LEVERS} | {"all": list(LEVERS)}
    ratios: dict[str, list[float]] = {label: [] for label in settings}
    passes = []
    _timed(case, 0, [], None)  # or cold caches would count against the default
    for seed in range(seeds):
        seconds, default = _timed(case, seed, [], None)
        passes.append(default.passes)
        for label, off in settings.items():
            if math.inf not in ratios[label] and any(default.options[lever] for lever in off):
                ratios[label].append(_timed(case, seed, off, _PATIENCE * seconds)[0] / seconds)
    return [name, f"{statistics.median(passes):.0f}", *map(_cell, ratios.values())]


def _cell(ratios: list[float]) -> str:
    if not ratios:
        return "–"  # the lever stayed off by itself
    return f"> {_PATIENCE}" if math.inf in ratios else f"{statistics.median(ratios):.1f}"


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m asv_bench.levers", description=__doc__)
    parser.add_argument("problems", nargs="*", default=list(problems.SETS["main"]), metavar="PROBLEM")
    parser.add_argument("--seeds", type=int, default=3)
    options = parser.parse_args(arguments)
    compopt.solvers()  # discovery happens once, as an import does
    print(f"On {data.origin()}.\n")
    print(f"| Problem | Passes | {' | '.join(LEVERS)} | all five |\n|---|{'--:|' * (len(LEVERS) + 2)}")
    for name in options.problems:
        print(f"| {' | '.join(_row(name, options.seeds))} |", flush=True)


if __name__ == "__main__":
    main()
