"""Which rows each fold trains on and holds out."""

import numbers
from collections.abc import Iterable
from typing import Any, Protocol, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from compopt._checks import check_array, check_column
from compopt._members import declared
from compopt.errors import check_count
from compopt.problem import Problem
from compopt.problem._margin import MatrixProblem
from compopt.typing import Array, Indices


class Splitter(Protocol):
    def split(self, X: Any, y: Any, /) -> Iterable[tuple[ArrayLike, ArrayLike]]: ...


Fold: TypeAlias = tuple[Indices, Indices]
Splits: TypeAlias = int | ArrayLike | Splitter | Iterable[tuple[ArrayLike, ArrayLike]]


def choose_folds(problem: Problem, labels: Array | None, cv: Splits, seed: int | None) -> list[Fold]:
    """The (train, test) rows of each fold, stratified by any labels. None has a row of zero weight."""
    weights = declared(problem).weights if isinstance(problem, MatrixProblem) else None
    counted = np.ones(problem.n_samples, bool) if weights is None else weights > 0
    if isinstance(cv, numbers.Integral):
        folds = _deal(labels, np.flatnonzero(counted), check_count("cv", cv, least=2), seed)
    elif isinstance(cv, str | bytes) or not (hasattr(cv, "split") or isinstance(cv, Iterable)):
        raise TypeError(
            "cv must be a number of folds or (train, test) pairs of row numbers, or each row's fold, or a "
            f"splitter, not {cv!r}"
        )
    else:
        folds = [_check_fold(pair, counted) for pair in _pairs(cv, labels, len(counted))]
    if not folds:
        raise ValueError("cv holds no folds")
    if labels is not None:
        _check_classes(labels, counted, folds)
    return folds


def _pairs(cv: Any, labels: Array | None, n: int) -> Iterable[Any]:
    if hasattr(cv, "split"):
        return cv.split(np.zeros((n, 1)), labels)
    items = cv if getattr(cv, "ndim", 0) == 1 and len(cv) and np.asarray(cv).dtype.kind != "O" else list(cv)
    if not (len(items) and np.isscalar(next(iter(items)))):
        return items
    if len(items) != n:
        raise TypeError(
            f"cv must hold a fold for each of the {n} rows, or a (train, test) pair for each fold, but has "
            f"{len(items)} numbers"
        )
    folds = check_array("cv", check_column("cv", items, n), (n,))
    if (wrong := (folds % 1 != 0) | (folds < -1)).any():
        raise ValueError(
            f"cv holds {folds[wrong.argmax()]:g} at row {wrong.argmax()}, which is no fold number"
        )
    return [
        (np.flatnonzero(folds != one), np.flatnonzero(folds == one)) for one in np.unique(folds[folds >= 0])
    ]


def _check_classes(labels: Array, counted: Array, folds: list[Fold]) -> None:
    for number, (train, _) in enumerate(folds):
        if np.ptp(labels[train]) == 0:
            others = np.count_nonzero(counted & (labels != labels[train[0]]))
            cause = (
                f"cv keeps all {others} rows of any other class out of its training rows. Each class must "
                "be in at least two groups, or on both sides of each split"
                if others > 1
                else "each class needs at least two rows"
            )
            raise ValueError(f"fold {number} would train on one class alone: {cause}")


def _deal(labels: Array | None, rows: Indices, count: int, seed: int | None) -> list[Fold]:
    """Shuffle the rows and deal them out in turn, class by class if there are classes."""
    if count > len(rows):
        raise ValueError(f"cv={count} needs at least as many rows, but n_samples={len(rows)}")
    rng = np.random.default_rng(None if seed is None else check_count("seed", seed, least=0))
    deck = rng.permutation(rows)
    if labels is not None:
        deck = deck[np.argsort(labels[deck], kind="stable")]
    tests = [np.sort(deck[first::count]) for first in range(count)]
    return [(np.setdiff1d(rows, test, assume_unique=True), test) for test in tests]


def _check_fold(pair: tuple[ArrayLike, ArrayLike], counted: Array) -> Fold:
    sides = [np.asarray(side) for side in pair] if isinstance(pair, Iterable) else []
    if len(sides) != 2 or any(
        side.ndim != 1 or (side.size and side.dtype.kind not in "iu") for side in sides
    ):
        raise TypeError("each fold in cv must be a (train, test) pair of vectors of row numbers")
    if any(((side < 0) | (side >= len(counted))).any() for side in sides):
        raise ValueError(f"cv holds a row number outside the range 0 to {len(counted) - 1}")
    train, test = (side.astype(np.intp)[counted[side.astype(np.intp)]] for side in sides)
    if not (train.size and test.size):
        raise ValueError("a fold in cv has no rows of positive weight to train on, or none to test on")
    return train, test
