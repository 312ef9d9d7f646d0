"""Linear models whose rows are spread over the workers of a Dask cluster."""

from compopt.errors import import_extra

import_extra("distributed", "dask")

from compopt_dask._problem import DaskProblem  # noqa: E402

__all__ = ["DaskProblem"]
