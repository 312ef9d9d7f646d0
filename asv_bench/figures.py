"""Redraw the two figures of the mS2GD paper, and measure the passes that each batch size needs.

Every solver runs as printed, on rcv1-l2. Writes three pictures, and prints the measurements as a table.
"""

import argparse
import functools
import math
import statistics
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

import compopt
from asv_bench import data, problems
from asv_bench.problems import TARGET, Case
from compopt.typing import Floats

BATCH_SIZES = [1, 2, 4, 8, 16, 32, 64, 128]
PAPER_BATCH_SIZE = 8
_MOST_PASSES = 100
_PLOTTED_PASSES = 30


@dataclass(frozen=True)
class Tuned:
    """A batch size at its best step and inner length."""

    batch_size: int
    #: h L, and m b / n.
    step: float
    length: float
    #: Passes to the target, for each seed that the search did not see.
    passes: dict[int, float]

    @property
    def mean(self) -> float:
        return statistics.mean(self.passes.values())

    @property
    def standard_error(self) -> float:
        return statistics.stdev(self.passes.values()) / math.sqrt(len(self.passes))


class Experiment:
    def __init__(self, case: Case) -> None:
        self._problem = case.problem()
        if case.optimum is None:
            case = replace(case, optimum=compopt.solve(self._problem, tol=1e-13, seed=0).objective)
        self._case, self._n = case, len(case.y)
        self._L = self._problem.row_smoothness().max()

    def trace(
        self, batch_size: int, step: float, length: float, seed: int, error: float, passes: float
    ) -> tuple[Floats, Floats]:
        """The passes and relative error of each epoch of mS2GD, until it gets to `error` or to `passes`."""
        history = self._history(
            "s2gd" if batch_size == 1 else "ms2gd",
            step_size=step / self._L,
            batch_size=batch_size,
            inner_steps=math.ceil(length * self._n / batch_size),
            seed=seed,
            callback=lambda so_far: self._case.error(so_far.objective) <= error or so_far.passes >= passes,
        )
        return np.array([record["passes"] for record in history]), self._errors(history)

    def sgd_errors(self, step: float) -> Floats:
        """The error after 0, 1, … passes. The passes that only measure it are not charged to SGD."""
        options = {"batch_size": 1, "max_epochs": _PLOTTED_PASSES, "seed": 0}
        return self._errors(self._history("sgd", step_size=step / self._L, **options))

    def passes_to_target(self, batch_size: int, step: float, length: float, seed: int, most: float) -> float:
        """Interpolated within the last epoch, and `most` for a run that needs more."""
        passes, errors = self.trace(batch_size, step, length, seed, TARGET, most)
        if errors[-1] > TARGET:
            return most
        return float(np.interp(-np.log(TARGET), -np.log(errors[-2:]), passes[-2:]))

    def _history(self, solver: str, **options: Any) -> list[dict[str, Any]]:
        start = {"passes": 0.0, "objective": self._case.objective(np.zeros(self._problem.shape))}
        try:
            return [start, *compopt.solve(self._problem, solver, tol=0, n_threads=1, **options).history]
        except compopt.DivergenceError:
            return [start, {"passes": math.inf, "objective": math.inf}]

    def _errors(self, history: list[dict[str, Any]]) -> Floats:
        return np.array([max(self._case.error(record["objective"]), 1e-16) for record in history])


def descend(cost: Callable[..., float], point: tuple[int, ...]) -> tuple[int, ...]:
    """A local minimum on a grid of integers, by moves along one axis at a time."""
    cost = functools.cache(cost)
    while True:
        around = [(*point[:i], k + move, *point[i + 1 :]) for i, k in enumerate(point) for move in (-1, 1)]
        best = min([point, *around], key=lambda candidate: cost(*candidate))
        if best == point:
            return point
        point = best


def tune(experiment: Experiment, batch_size: int, n_seeds: int) -> Tuned:
    """Search h and m in factors of √2 on a third of the seeds, then measure on the others."""
    searched = range(max(1, n_seeds // 3))

    def cost(i: int, j: int) -> float:
        setting = batch_size, 2 ** (i / 2), 2 ** (j / 2)
        return statistics.mean(experiment.passes_to_target(*setting, seed, _MOST_PASSES) for seed in searched)

    i, j = descend(cost, (round(2 * math.log2(min(batch_size, 64) / 2)), 1))
    setting = batch_size, 2 ** (i / 2), 2 ** (j / 2)
    fresh = range(len(searched), n_seeds)
    return Tuned(
        *setting, {seed: experiment.passes_to_target(*setting, seed, _MOST_PASSES) for seed in fresh}
    )


def _figure(width: float) -> Any:
    from matplotlib.figure import Figure

    return Figure(figsize=(width, 3.6), dpi=100, layout="constrained")


def draw_convergence(experiment: Experiment, tuned: dict[int, Tuned], path: Path) -> None:
    axes = _figure(6.4).add_subplot(yscale="log", xlabel="passes through the data", ylabel="(P − P*) / P*")
    for b, style, name in [(1, "C0s-", "S2GD"), (PAPER_BATCH_SIZE, "C2o-", f"mS2GD, b = {PAPER_BATCH_SIZE}")]:
        best = tuned[b]
        median_seed = sorted(best.passes, key=best.passes.__getitem__)[len(best.passes) // 2]
        passes, errors = experiment.trace(b, best.step, best.length, median_seed, 1e-11, _PLOTTED_PASSES)
        axes.plot(passes, errors, style, markersize=4, label=f"{name}, h = {best.step:.2g}/L")
    axes.plot(passes / PAPER_BATCH_SIZE, errors, "C2--", label="the same, ideally parallel")
    sgd_errors = functools.cache(lambda k: experiment.sgd_errors(2.0**k))
    (k,) = descend(lambda k: sgd_errors(k)[-1], (-3,))
    axes.plot(sgd_errors(k), "C4*-", markersize=5, label=f"SGD, h = {2.0**k:.2g}/L")
    axes.set(xlim=(0, _PLOTTED_PASSES), ylim=(1e-10, 10), title=f"rcv1-l2, {data.origin()}")
    axes.legend(fontsize=8, loc="lower right")
    axes.figure.savefig(path)


def draw_theory(path: Path, n: int = 1000) -> None:
    figure, batch_sizes = _figure(8), range(1, n + 1)
    for axes, rho in zip(figure.subplots(1, 2), (0.01, 0.1), strict=True):
        optimal = functools.partial(compopt.theory.optimal_parameters, n=n, L=1, mu=1 / n, rho=rho)
        lengths = np.array([optimal(batch_size=b)[1] for b in batch_sizes])
        axes.plot(batch_sizes, lengths[0] / lengths, "C0", label="Theorem 2")
        axes.plot(batch_sizes, batch_sizes, "C3", linewidth=1, label="linear: the same work")
        axes.set(xlabel="batch size b", ylabel="speed-up m(1) / m(b)", title=f"ρ = {rho}")
        axes.legend(fontsize=8, loc="upper left")
    figure.suptitle(f"L = 1, n = {n}, μ = 1/n")
    figure.savefig(path)


def draw_batch_sizes(tuned: list[Tuned], path: Path) -> None:
    axes = _figure(6.4).add_subplot(xscale="log", xlabel="batch size b", ylabel=f"passes to {TARGET:g}")
    sizes = [one.batch_size for one in tuned]
    axes.axhline(tuned[0].mean, color="C0", linewidth=1, label="S2GD")
    spreads = [2 * one.standard_error for one in tuned]
    axes.errorbar(sizes, [one.mean for one in tuned], spreads, fmt="C2o-", label="mS2GD ± 2 standard errors")
    axes.set(ylim=(0, None), title=f"rcv1-l2, {data.origin()}")
    axes.set_xticks(sizes, map(str, sizes))
    axes.minorticks_off()
    axes.legend(fontsize=8, loc="lower right")
    axes.figure.savefig(path)


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m asv_bench.figures", description=__doc__)
    parser.add_argument("--output", type=Path, default=Path(".race"), help="the folder (default: .race)")
    parser.add_argument("--seeds", type=int, default=12, help="for each batch size (default: 12)")
    options = parser.parse_args(arguments)
    if options.seeds < 3:
        parser.error("--seeds must be at least 3")

    options.output.mkdir(parents=True, exist_ok=True)
    draw_theory(options.output / "theorem2.png")
    experiment, tuned = Experiment(problems.load("rcv1-l2")), {}
    print(f"rcv1-l2, {data.origin()}\n\n| b | h·L | m·b/n | Passes to {TARGET:g} |\n|--:|--:|--:|--:|")
    for b in BATCH_SIZES:
        best = tuned[b] = tune(experiment, b, options.seeds)
        passes = f"{best.mean:.1f} ± {best.standard_error:.1f}"
        print(f"| {b} | {best.step:.3g} | {best.length:.2g} | {passes} |", flush=True)
    draw_convergence(experiment, tuned, options.output / "convergence.png")
    draw_batch_sizes(list(tuned.values()), options.output / "batch-sizes.png")


if __name__ == "__main__":
    main()
