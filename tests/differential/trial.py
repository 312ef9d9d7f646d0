"""A problem, what an oracle knows of it, and its value in long double."""

import contextlib
import os
from collections.abc import Callable
from dataclasses import dataclass, field
from unittest import mock

import numpy as np
import scipy.sparse

import compopt
from tests import reference
from tests.differential.losses import LOSSES

LONG = np.longdouble
STORAGES = reference.STORAGES | {"fortran": np.asfortranarray, "csc": scipy.sparse.csc_array}
#: Those that hold any float64 exactly.
LOSSLESS = [name for name in STORAGES if "32" not in name]


@dataclass(repr=False)
class Trial:
    X: np.ndarray | scipy.sparse.sparray
    y: np.ndarray
    loss: str
    intercept: bool
    weights: np.ndarray
    offset: np.ndarray | None = None
    prox: compopt.Prox | None = None
    storage: str = "dense"
    #: Keywords of the problem that do not change its optimum, and the partitions under Dask, if any.
    options: dict = field(default_factory=dict)
    partitions: int = 0
    #: R within its domain, and how far, relatively, a point is outside. Both take d × k coefficients.
    penalty: Callable = lambda x: 0
    violation: Callable = lambda x: 0
    #: Feasible coefficients and intercepts, and whether they are the optimum to rounding.
    witness: tuple | None = None
    exact: bool = False
    #: Whether there is no minimiser. None if the oracle cannot tell.
    unbounded: bool | None = None
    #: Where the coefficients are identified, P(x) - P* ≥ ((x_j - x*_j) / leeway_j)² / 2 for every j.
    leeway: np.ndarray | float | None = None
    #: Pairs of identical, unpenalised columns.
    twins: list = field(default_factory=list)

    def __repr__(self):
        place = f"dask×{self.partitions}" if self.partitions else self.storage
        prox = "None" if self.prox is None else type(self.prox).__name__
        return f"{self.X.shape} k={self.k} {self.loss} {prox} c={self.intercept} {place} {self.options or ''}"

    @property
    def k(self):
        return int(self.y.max()) + 1 if self.loss == "multinomial" else 1

    @property
    def shares(self):
        return (self.weights.astype(LONG) / self.weights.astype(LONG).sum())[:, None]

    def margins(self, x, c):
        return self.X.astype(LONG) @ x.astype(LONG) + c + (0 if self.offset is None else self.offset)

    def terms(self, x, c):
        """The sizes of what each margin sums, on which its rounding depends."""
        return (
            abs(self.X) @ np.abs(x).astype(float)
            + np.abs(c)
            + np.abs(0 if self.offset is None else self.offset)
        )

    def rows(self, name, z):
        """One of the loss's functions of the margins, times each row's share of the weight."""
        values = getattr(LOSSES[self.loss], name)(z, self.y.astype(LONG)[:, None])
        return np.where(self.shares > 0, values, 0) * self.shares

    @property
    def floor(self):
        """The objective of the saturated model."""
        return self.shares[:, 0] @ LOSSES[self.loss].floor(self.y.astype(LONG))

    @contextlib.contextmanager
    def problem(self):
        options = {"intercept": self.intercept, "sample_weight": self.weights, **self.options}
        if self.offset is not None:
            options["offset"] = self.offset if self.k > 1 else self.offset[:, 0]
        X = self.X if scipy.sparse.issparse(self.X) else STORAGES[self.storage](self.X)
        if not self.partitions:
            yield compopt.LinearProblem(X, self.y, self.loss, self.prox, **options)
            return
        import dask.array
        from distributed import Client

        from compopt_dask import DaskProblem

        X = scipy.sparse.csr_array(X) if scipy.sparse.issparse(X) else X
        X = dask.array.from_array(X, chunks=(-(-len(self.y) // self.partitions), -1), asarray=False)
        cluster = {
            "n_workers": 2,
            "threads_per_worker": 1,
            "dashboard_address": "127.0.0.1:0",
            "silence_logs": 50,
        }
        with (
            mock.patch.dict(os.environ),
            Client(
                processes=False,
                protocol="tcp://",
                host="127.0.0.1",
                scheduler_kwargs={"dashboard": False},
                **cluster,
            ),
        ):
            yield DaskProblem(X, self.y, self.loss, self.prox, **options)
