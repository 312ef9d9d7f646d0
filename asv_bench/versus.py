"""Time this build against another on the race's problems, in turn, with default options.

    python -m asv_bench.versus FOLDER [PROBLEM ...]

FOLDER holds a checkout of the baseline, such as the last release, whose extensions are built in place.
"""

import argparse
import statistics
import subprocess
import sys
from functools import partial
from pathlib import Path

from asv_bench import problems
from asv_bench.contenders import fit_compopt
from asv_bench.worker import warm_median

_ROOT = Path(__file__).parents[1]
_CPU_LIMIT = 600.0


def serve() -> None:
    """Answer each line "PROBLEM SEED" with the seconds that the imported compopt takes."""
    case = None
    for line in sys.stdin:
        name, seed = line.split()
        case = case if case is not None and case.name == name else problems.load(name)
        print(warm_median(partial(fit_compopt, case, None, 0, int(seed)), _CPU_LIMIT)[0], flush=True)


def _start(build: Path) -> subprocess.Popen[str]:
    """A process that takes compopt from that build, and the problems from this one."""
    program = (
        f"import sys; sys.path[:0] = {[str(build), str(build / 'plugins')]}; "
        "import compopt, compopt_survival; "
        f"sys.path.insert(0, {str(_ROOT)!r}); from asv_bench.versus import serve; serve()"
    )
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    return subprocess.Popen([sys.executable, "-c", program], text=True, **pipes)


def _seconds(process: subprocess.Popen[str], name: str, seed: int) -> float:
    print(name, seed, file=process.stdin, flush=True)
    return float(process.stdout.readline())


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m asv_bench.versus", description=__doc__)
    parser.add_argument("baseline", type=Path)
    parser.add_argument("problems", nargs="*", metavar="PROBLEM")
    parser.add_argument("--set", nargs="+", choices=problems.SETS, default=problems.SETS, dest="sets")
    parser.add_argument(
        "--seeds", type=int, default=3, help="each time is the median over these (default: 3)"
    )
    options = parser.parse_args(arguments)
    groups = (
        {"chosen": options.problems}
        if options.problems
        else {name: problems.SETS[name] for name in options.sets}
    )
    with _start(options.baseline.resolve()) as old, _start(_ROOT) as new:
        for group, names in groups.items():
            ratios = []
            for name in names:
                pairs = [[_seconds(one, name, seed) for one in (old, new)] for seed in range(options.seeds)]
                before, after = map(statistics.median, zip(*pairs, strict=True))
                ratios.append(before / after)
                print(f"{name:24} {before:9.3g} s {after:9.3g} s {ratios[-1]:6.2f}×", flush=True)
            print(f"== {group}: {statistics.geometric_mean(ratios):.2f}× the baseline's speed", flush=True)


if __name__ == "__main__":
    main()
