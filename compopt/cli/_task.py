"""From the options that the commands share to a problem and its solves."""

import argparse
import sys
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from compopt import LinearProblem, Prox, Result, registry
from compopt.cli._checks import (
    check_classes,
    remark_on_counters,
    remark_on_levels,
    remark_on_numbered_classes,
)
from compopt.cli._specs import Spec
from compopt.io import Dataset, Model, read_dataset
from compopt.io._dataset import OPTION_NAMES
from compopt.io._sparse import only_columns
from compopt.prox import ElasticNet
from compopt.typing import Array, Floats, Matrix

#: Past this width, empty columns are left out under any penalty.
TOO_WIDE = 2**20
#: The rows that are copied at once.
BLOCK = 4096


@dataclass
class Task:
    """What to minimise."""

    data: Dataset
    loss: Spec
    l1: float
    l2: float
    intercept: bool
    standardize: bool = False
    #: In place of `l1` and `l2`.
    penalty: Spec | None = None
    #: Whether the levels of a category, which have no unit, are penalised as if they were not standardised.
    spare_levels: bool = False

    @cached_property
    def columns(self) -> Array | None:
        """The columns in use, if X has more columns than entries. The others' coefficients are zero."""
        X = self.data.X
        has_empty_columns = sparse.issparse(X) and X.shape[1] > X.nnz > 0
        # Another penalty may tie a column to its neighbours, or keep it from zero.
        return (
            np.unique(X.indices)
            if has_empty_columns and (self.penalty is None or X.shape[1] > TOO_WIDE)
            else None
        )

    @cached_property
    def X(self) -> Matrix:
        return self.data.X if self.columns is None else only_columns(self.data.X, self.columns)

    @cached_property
    def spreads(self) -> Floats:
        """The standard deviation of each column in use."""
        X, weights = self.X, self.data.weights
        shares = np.full(X.shape[0], 1 / X.shape[0]) if weights is None else weights / weights.sum()
        if sparse.issparse(X):
            return np.sqrt(np.maximum(shares @ X.power(2) - (shares @ X) ** 2, 0))
        blocks, means = range(0, len(X), BLOCK), shares @ X  # in blocks, so that X is not copied whole
        return np.sqrt(sum(shares[i : i + BLOCK] @ (X[i : i + BLOCK] - means) ** 2 for i in blocks))

    @property
    def names(self) -> list[str]:
        """Of the columns in use."""
        layout = self.data.layout
        columns = range(layout.n_features) if self.columns is None else self.columns.tolist()
        names = layout.recipe.feature_names if layout.recipe else layout.columns
        base = 1 if layout.index_base is None else layout.index_base
        return [names[j] if names else str(j + base) for j in columns]

    def problem(self) -> LinearProblem:
        data = self.data
        assert data.y is not None
        rest: dict[str, Any] = {
            "offset": data.offset,
            "sample_weight": data.weights,
            "standardize": self.standardize,
        }
        return LinearProblem(self.X, data.y, self.loss.loss(), self._prox(), intercept=self.intercept, **rest)

    def _prox(self) -> Prox:
        recipe = self.data.layout.recipe
        if self.penalty:
            return self.penalty.prox(self.data.layout, self.columns)
        if not (self.spare_levels and recipe and any(one.levels for one in recipe.features)):
            return ElasticNet(self.l1, self.l2)
        # Standardised, a rare level would hardly be penalised, and its few rows would be fitted exactly.
        is_level = np.repeat(
            [bool(one.levels) for one in recipe.features], [one.width for one in recipe.features]
        )
        is_level = (is_level if self.columns is None else is_level[self.columns]) & (self.spreads > 1e-8)
        return ElasticNet(self.l1, self.l2, 1 / np.where(is_level, self.spreads, 1) ** 2)

    def model(self, result: Result, classes: Array | None, notes: dict[str, Any]) -> Model:
        rest: dict[str, Any] = {
            "intercept": result.intercept,
            "loss": self.loss.name,
            "layout": self.data.layout,
        }
        rest |= {"classes": classes, "notes": notes, "loss_options": self.loss.options}
        if self.columns is None:
            return Model(result.x, **rest)
        return Model._from_rows(self.columns, result.x, **rest)

    def facts(self) -> dict[str, Any]:
        rows, features = self.data.X.shape
        sizes = {"rows": rows, "features": features, "target": self.data.layout.target}
        penalty = {"l1": self.l1, "l2": self.l2, "penalty": self.penalty and str(self.penalty)}
        return sizes | {"loss": self.loss.name, **penalty, "standardize": self.standardize}

    def __str__(self) -> str:
        rows, features = self.data.X.shape
        target = f", target {self.data.layout.target!r}" if self.data.layout.target else ""
        penalty = self.penalty or f"l1 = {self.l1:.3g}, l2 = {self.l2:.3g}"
        columns = " on standardised columns" if self.standardize else ""
        return f"{rows:,} rows, {features:,} features{target}; {self.loss} loss, {penalty}{columns}"


def read_data(arguments: argparse.Namespace, **more: Any) -> Dataset:
    given = {name: getattr(arguments, name, None) for name in OPTION_NAMES}
    return read_dataset(
        arguments.data, **{k: value for k, value in given.items() if value is not None}, **more
    )


def read_task(arguments: argparse.Namespace, solvers: list[str]) -> Task:
    # A misspelt name should not have to wait for a large file.
    for name in solvers:
        registry.create("solver", name)
    loss, penalty = (Spec.parse(text) if text else None for text in (arguments.loss, arguments.penalty))
    if loss:
        loss.loss()
    if penalty and penalty.name not in registry.names("prox"):
        registry.create("prox", penalty.name)
    l1, l2 = arguments.l1, arguments.l2
    if penalty and (l1, l2) != (None, None):
        raise ValueError("--penalty takes the place of --l1 and --l2, so give one or the other")

    data = read_data(arguments)
    assert data.y is not None
    is_default = l1 is None and l2 is None and penalty is None
    task = Task(
        data,
        loss or Spec(_natural_loss(data.y), {}),
        l1 or 0.0,
        1 / len(data.y) if is_default else l2 or 0.0,
        arguments.intercept,
        standardize=is_default if arguments.standardize is None else arguments.standardize,
        penalty=penalty,
        spare_levels=is_default and arguments.standardize is None,
    )
    if task.loss.name == "multinomial" or data.y.dtype.kind == "U":
        check_classes(data.y, task.X.shape[1], arguments)
    elif loss is None:
        remark_on_numbered_classes(data.y)
    remark_on_counters(data)
    remark_on_levels(data)
    return task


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
