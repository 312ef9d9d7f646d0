"""Guards against rows that come in another order each time that they are computed."""

from typing import Any

import numpy as np
from distributed import Client, Future

from compopt.partitioned import Block
from compopt_dask._futures import Futures

#: How the tasks that reorder a DataFrame are named. An array's own shuffles are repeatable.
SHUFFLES = (
    "shuffle-transfer-",
    "hash-join-transfer-",
    "diskshuffle-",
    "taskshuffle-",
    "simpleshuffle-",
    "broadcastjoin-",
)

ADVICE = (
    "Give X, y, sample_weight and offset as columns of one Dask DataFrame, as in frame[features] and "
    "frame[target], or call frame.persist() before you take them from it"
)


def shuffles(collection: Any) -> set[str]:
    """The shuffles in a graph, which is all that an array remembers of the frame that it was made from."""
    names = {key[0] if isinstance(key, tuple) else key for key in collection.__dask_graph__()}
    return {name for name in names if str(name).startswith(SHUFFLES)}


def check_index(name: str, column: Any, X: Any) -> None:
    """Rows are paired by position, which cannot be meant if only the order of their labels differs."""
    own, wanted = getattr(column, "index", column), X.index
    if not own.equals(wanted) and own.isin(wanted).all() and wanted.isin(own).all():
        raise ValueError(f"X and {name} have the same index, but in different orders. {ADVICE}")


def pinned(client: Client, blocks: list[Future]) -> list[Future]:
    """The blocks, which raise if they are ever rebuilt with other rows."""
    found = Futures(client, blocks)
    return found.map(_unchanged, found.map(_checksum).gather()).futures


def _checksum(block: Block) -> int | None:
    """Depends on what each row holds, but not on the order of the rows, or on their last bits."""
    import pandas as pd

    try:
        mix = np.random.default_rng(0).random(np.shape(block.X)[1])
        with np.errstate(all="ignore"):
            columns = [np.asarray(c) for c in (block.X @ mix, block.y, block.weights, block.offset)]
            tables = [pd.DataFrame(c.astype("f") if c.dtype.kind == "f" else c) for c in columns if c.ndim]
        return int(pd.util.hash_pandas_object(pd.concat(tables, axis=1), index=False).to_numpy().sum())
    except (TypeError, ValueError):
        return None  # the problem's own checks will say what is wrong


def _unchanged(block: Block, checksum: int | None) -> Block:
    if _checksum(block) != checksum:
        raise RuntimeError(
            f"{block.name} is no longer on the cluster, and Dask computed it again with other rows. "
            "Write the frame to files, and make the problem from those"
        )
    return block
