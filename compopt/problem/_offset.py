"""The known part of the margins: the caller's offset, and the targets of several regressions."""

from typing import Any

import numpy as np

from compopt import _checks
from compopt._members import is_bundled
from compopt.loss import Loss, Squared
from compopt.typing import Floats


def several_targets(loss: Loss, y: Any, n: int) -> Floats | None:
    """y as n × k numbers, if it has several columns and the loss can take them."""
    if not (isinstance(loss, Squared) and is_bundled(loss)) or not (
        np.ndim(y) == 2 if hasattr(y, "ndim") else _is_nested(y)
    ):
        return None
    table = _checks.as_numbers("y", y)
    if table.ndim != 2 or table.shape[1] < 2:
        return None
    if len(table) != n:
        raise ValueError(f"X has {n} rows, but y has {len(table)}")
    return _checks.check_array("y", table, table.shape)


def _is_nested(y: Any) -> bool:
    return isinstance(y, list | tuple) and len(y) > 0 and np.ndim(y[0]) == 1


def check_offset(offset: Any, n: int, k: int) -> Floats | None:
    """The caller's offset, as a new n × k array."""
    if offset is None:
        return None
    table = _checks.check_column("offset", offset, n) if k == 1 else offset
    return np.array(_checks.check_array("offset", table, (n,) if k == 1 else (n, k))).reshape(n, k)
