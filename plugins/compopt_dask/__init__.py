"""Linear models whose rows are spread over the workers of a Dask cluster."""

from compopt.errors import import_extra

import_extra("distributed", "dask")

from compopt._geometry import geometry_of  # noqa: E402
from compopt_dask._geometry import RemoteGeometry  # noqa: E402
from compopt_dask._problem import DaskProblem  # noqa: E402

geometry_of.register(DaskProblem, RemoteGeometry)

__all__ = ["DaskProblem"]
