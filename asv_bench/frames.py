"""A Poisson lasso from a frame of twelve factors, against glum, with the coding of the frame included.

python -m asv_bench.frames [--rows 600000] [--repeats 5] [--threads 1]
"""

import argparse
import statistics
import time
import tracemalloc
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from compopt.estimators import LinearRegressor

LEVELS = (3, 3, 4, 5, 6, 8, 12, 15, 22, 40, 80, 100)
#: The strength, as a share of λmax.
SHARE = 0.003
#: glum is timed at the loosest of its tolerances that comes within this share of the least objective.
ACCURACY, TOLERANCES = 1e-6, (1e-2, 1e-3, 1e-4, 1e-5, 1e-6, 1e-7)


def policies(n: int) -> tuple[pd.DataFrame, np.ndarray, float]:
    """The frame, the counts of claims, and the strength."""
    rng = np.random.default_rng(0)
    codes = [(count * rng.random(n) ** 2).astype(np.intp) for count in LEVELS]
    effects = sum(rng.normal(0, 0.25, count)[own] for count, own in zip(LEVELS, codes, strict=True))
    y = rng.poisson(np.exp(effects - 2)).astype(np.float64)
    columns = {
        f"factor{j}": pd.Categorical.from_codes(own, [f"level{level:03}" for level in range(count)])
        for j, (count, own) in enumerate(zip(LEVELS, codes, strict=True))
    }
    top = max(np.abs(np.bincount(own, y - y.mean())).max() for own in codes) / n
    return pd.DataFrame(columns), y, SHARE * top


def measure(fit: Callable[[], Any], repeats: int) -> tuple[float, float, float]:
    """The median seconds, by the clock and of the CPU, and the most bytes that a fit allocates."""
    times = []
    for _ in range(repeats):
        began = time.perf_counter(), time.process_time()
        fit()
        times.append((time.perf_counter() - began[0], time.process_time() - began[1]))
    tracemalloc.start()
    fit()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    wall, cpu = map(statistics.median, zip(*times, strict=True))
    return wall, cpu, peak


def main(arguments: list[str] | None = None) -> None:
    from glum import GeneralizedLinearRegressor

    parser = argparse.ArgumentParser(prog="python -m asv_bench.frames", description=__doc__)
    parser.add_argument("--rows", type=int, default=600_000)
    parser.add_argument("--repeats", type=int, default=5)
    parser.add_argument("--threads", type=int, default=1)
    options = parser.parse_args(arguments)
    X, y, strength = policies(options.rows)

    def error(model: Any) -> float:
        means = model.fit(X, y).predict(X)
        return (np.mean(means - y * np.log(means)) + strength * np.abs(model.coef_).sum()) / least - 1

    with threadpool_limits(options.threads):
        least = LinearRegressor("poisson", l1=strength, tol=1e-10).fit(X, y).results_[0].objective
        glum = partial(GeneralizedLinearRegressor, family="poisson", alpha=strength, l1_ratio=1)
        tol = next((one for one in TOLERANCES if error(glum(gradient_tol=one)) <= ACCURACY), TOLERANCES[-1])
        models = {
            "compopt": LinearRegressor("poisson", l1=strength, n_threads=options.threads),
            f"glum, gradient_tol={tol:g}": glum(gradient_tol=tol),
        }
        seconds = []
        for name, model in models.items():
            excess, (wall, cpu, peak) = error(model), measure(partial(model.fit, X, y), options.repeats)
            print(f"{name:28} {wall:6.3f} s {cpu:6.3f} s of CPU {peak / 1e6:6.1f} MB, error {excess:.1e}")
            seconds.append(wall)
    csr = 12 * X.size + 4 * (len(X) + 1)
    print(f"compopt is {seconds[1] / seconds[0]:.2f} times as fast. A CSR copy would take {csr / 1e6:.1f} MB")


if __name__ == "__main__":
    main()
