"""The rows of a partition as the caller gave them, and the checks that all the partitions agree."""

import contextlib
import sys
from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from compopt import _checks
from compopt.loss import Loss
from compopt.typing import Array, Matrix


@dataclass(frozen=True)
class Block:
    """The rows of one partition, before they are checked.

    Attributes
    ----------
    name : str
        What errors call it.
    X, y, weights, offset
        As for `LinearProblem`, where `weights` is `sample_weight`.
    columns : hashable, optional
        What the columns mean, such as a tuple of their names. Blocks that give it must agree on it.
    open_ended : bool
        Whether a sparse X may be narrower than the others, as a LIBSVM file that ends in empty columns is.
    """

    name: str
    X: Matrix
    y: Any
    weights: Any = None
    offset: Any = None
    columns: Hashable = None
    open_ended: bool = False

    def __sizeof__(self) -> int:
        parts = [self.X.data, self.X.data] if scipy.sparse.issparse(self.X) else [self.X]  # with its indices
        return sum(
            getattr(part, "nbytes", 0) or sys.getsizeof(part) for part in [*parts, self.y, self.weights]
        )


class Outline(NamedTuple):
    """What the client learns of a block."""

    name: str
    n: int
    d: int
    sparse: bool
    columns: Hashable
    open_ended: bool
    #: The sum of the sample weights, or None if there are none.
    weight: float | None
    #: The distinct labels, or None if the loss has no classes.
    labels: Array | None


@contextlib.contextmanager
def blamed_on(name: str) -> Iterator[None]:
    try:
        yield
    except (TypeError, ValueError) as error:
        raise (TypeError if isinstance(error, TypeError) else ValueError)(f"{name}: {error}") from error


def outline(block: Block, loss: Loss) -> Outline:
    with blamed_on(block.name):
        if len(shape := np.shape(block.X)) != 2:
            raise ValueError(f"X must have rows and columns, but has shape {shape}")
        n, d = shape
        y = _checks.check_column("y", block.y, n)
        weight = None if block.weights is None else float(_checks.check_raw_weights(block.weights, n).sum())
        labels = _labels(y, loss) if n else None
    sparse = scipy.sparse.issparse(block.X)
    return Outline(block.name, n, d, sparse, block.columns, sparse and block.open_ended, weight, labels)


def _labels(y: Array, loss: Loss) -> Array | None:
    try:
        return loss.encode(y)[1]
    except ValueError:
        if (y != y[0]).any():
            raise
        return y[:1].copy()  # one class only, which is no fault in a partition


def common_width(outlines: list[Outline]) -> int:
    """The number of features, once it is known that the partitions agree on them."""
    widest = max(outlines, key=lambda found: found.d)
    for found in outlines:
        if found.d != widest.d and not found.open_ended:
            raise ValueError(f"{found.name} has {found.d} columns, but {widest.name} has {widest.d}")
        if None not in (found.columns, widest.columns) and found.columns != widest.columns:
            raise ValueError(f"{found.name} and {widest.name} differ in the names or order of their columns")
        if (found.weight is None) != (widest.weight is None):
            raise ValueError(f"only one of {found.name} and {widest.name} has sample weights")
    return widest.d


def common_classes(outlines: list[Outline], loss: Loss) -> Array | None:
    """The sorted labels of all the partitions, or None if the loss has no classes."""
    labels = [found.labels for found in outlines if found.labels is not None]
    if len(labels) < len(outlines):
        return None
    for found, own in zip(outlines, labels, strict=True):
        if isinstance(own[0], str) != isinstance(labels[0][0], str):  # NumPy would turn numbers into text
            raise TypeError(f"only one of {found.name} and {outlines[0].name} has text for labels")
    return loss.encode(np.concatenate(labels))[1]
