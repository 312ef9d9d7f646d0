"""From the options that the commands share to a problem and its solves."""

import argparse
import sys
from dataclasses import dataclass
from typing import Any

import numpy as np

from compopt import LinearProblem, Result, registry
from compopt.io import Dataset, read_dataset
from compopt.io._dataset import OPTION_NAMES
from compopt.prox import ElasticNet
from compopt.typing import Array


@dataclass
class Task:
    """What to minimise."""

    data: Dataset
    loss: str
    l1: float
    l2: float
    intercept: bool

    def problem(self) -> LinearProblem:
        assert self.data.y is not None
        prox = ElasticNet(self.l1, self.l2)
        return LinearProblem(self.data.X, self.data.y, self.loss, prox, intercept=self.intercept)

    def facts(self) -> dict[str, Any]:
        rows, features = self.data.X.shape
        sizes = {"rows": rows, "features": features, "target": self.data.layout.target}
        return sizes | {"loss": self.loss, "l1": self.l1, "l2": self.l2}

    def __str__(self) -> str:
        rows, features = self.data.X.shape
        target = f", target {self.data.layout.target!r}" if self.data.layout.target else ""
        penalty = f"l1 = {self.l1:.3g}, l2 = {self.l2:.3g}"
        return f"{rows:,} rows, {features:,} features{target}; {self.loss} loss, {penalty}"


def read_data(arguments: argparse.Namespace, **more: Any) -> Dataset:
    given = {name: getattr(arguments, name, None) for name in OPTION_NAMES}
    return read_dataset(
        arguments.data, **{k: value for k, value in given.items() if value is not None}, **more
    )


def read_task(arguments: argparse.Namespace, solvers: list[str]) -> Task:
    # A misspelt name should not have to wait for a large file.
    for name in solvers:
        registry.create("solver", name)
    if arguments.loss:
        registry.create("loss", arguments.loss)
    data = read_data(arguments)
    assert data.y is not None
    l1, l2 = arguments.l1, arguments.l2
    if l1 is None and l2 is None:
        l2 = 1 / len(data.y)
    return Task(data, arguments.loss or _natural_loss(data.y), l1 or 0.0, l2 or 0.0, arguments.intercept)


def solve_options(arguments: argparse.Namespace) -> dict[str, Any]:
    options = {name: getattr(arguments, name) for name in ("tol", "max_epochs", "max_time", "seed")}
    return options | {"n_threads": arguments.threads, "progress": sys.stderr.isatty()}


def outcome(result: Result) -> dict[str, Any]:
    names = ("status", "converged", "n_epochs", "passes", "seconds", "objective", "gap")
    return {"solver": result.options["solver"]} | {name: getattr(result, name) for name in names}


def _natural_loss(y: Array) -> str:
    if len(np.unique(y)) == 2:
        return "logistic"
    return "multinomial" if y.dtype.kind == "U" else "squared"
