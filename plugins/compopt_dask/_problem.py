"""`DaskProblem`: a partitioned problem on the workers of a Dask cluster."""

import os
from collections.abc import Callable, Iterable
from typing import Any, Self

import distributed

from compopt import Loss, Prox
from compopt.partitioned import PartitionedProblem
from compopt_dask._arrays import from_arrays
from compopt_dask._files import from_files
from compopt_dask._futures import Futures


class DaskProblem(PartitionedProblem):
    """A `LinearProblem` whose rows stay on the workers of the current `distributed.Client`.

    Parameters
    ----------
    X : dask.array.Array or dask.dataframe.DataFrame
        An array has dense or SciPy sparse blocks. Each of its row chunks is a partition.
    y, sample_weight, offset : array_like, dask.array.Array or dask.dataframe.Series
        They are chunked to match.
    loss, prox, intercept, standardize
        As for `LinearProblem`.
    """

    def __init__(
        self,
        X: Any,
        y: Any,
        loss: Loss | str,
        prox: Prox | str | None = None,
        *,
        intercept: bool = False,
        sample_weight: Any = None,
        offset: Any = None,
        standardize: bool | str = False,
    ) -> None:
        client = _current_client()
        super().__init__(
            Futures(client, from_arrays(client, X, y, sample_weight, offset)),
            loss,
            prox,
            intercept=intercept,
            standardize=standardize,
        )

    @classmethod
    def from_files(
        cls,
        paths: Iterable[str | os.PathLike[str]],
        loss: Loss | str,
        prox: Prox | str | None = None,
        *,
        intercept: bool = False,
        read: Callable[..., Any] | None = None,
        standardize: bool | str = False,
        **options: Any,
    ) -> Self:
        """Make a problem with a partition from each file, read on a worker.

        Parameters
        ----------
        paths : iterable of path
        loss, prox, intercept, standardize
            As for `LinearProblem`.
        read : callable, optional
            Takes a path, and returns X and y, and optionally `sample_weight` and then `offset`.
            By default `compopt.io.read`.
        **options
            Given to it with each path.

        Returns
        -------
        DaskProblem
        """
        problem, client = cls.__new__(cls), _current_client()
        PartitionedProblem.__init__(
            problem,
            Futures(client, from_files(client, paths, read, options)),
            loss,
            prox,
            intercept=intercept,
            standardize=standardize,
        )
        return problem


def _current_client() -> distributed.Client:
    try:
        return distributed.get_client()
    except ValueError:
        raise RuntimeError("a DaskProblem needs a cluster: create a distributed.Client first") from None
