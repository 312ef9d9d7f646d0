"""The time per pass of the example plugin's SARAH, against that of ms2gd. Target: at most 1.5 times.

Install plugins/example, and run `python -m asv_bench.plugin`. The two take turns on one thread, under their
default options, and are timed by the CPU time of the process.
"""

import statistics
import time

import compopt
from compopt.prox import L1, L2, ElasticNet

SOLVERS = ("ms2gd", "sarah")
TURNS = 5


def timed_solve(problem: compopt.Problem, solver: str, seed: int) -> tuple[float, float]:
    """The milliseconds per pass of a whole solve, and its passes."""
    began = time.process_time()
    result = compopt.solve(problem, solver, seed=seed, n_threads=1)
    seconds = time.process_time() - began
    if not result.converged:
        raise RuntimeError(f"{solver} did not converge on {problem}: {result}")
    return 1e3 * seconds / result.passes, result.passes


def main() -> None:
    X, y = compopt.datasets.make_rcv1_like()
    cases = {
        "L2": (L2(1 / len(y)), False),
        "L2, intercept": (L2(1 / len(y)), True),
        "L1": (L1(1e-4), False),
        "elastic net": (ElasticNet(1e-5, 1e-4), False),
    }
    for name, (prox, intercept) in cases.items():
        problem = compopt.LinearProblem(X, y, "logistic", prox, intercept=intercept)
        turns = [[timed_solve(problem, solver, seed) for solver in SOLVERS] for seed in range(TURNS)]
        print(f"{name}: {statistics.median(sarah[0] / ms2gd[0] for ms2gd, sarah in turns):.2f} times")
        for solver, runs in zip(SOLVERS, zip(*turns, strict=True), strict=True):
            per_pass, passes = map(statistics.median, zip(*runs, strict=True))
            print(f"    {solver}: {per_pass:.1f} ms per pass, {passes:.0f} passes")


if __name__ == "__main__":
    main()
