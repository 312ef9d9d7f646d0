"""Which rows each fold trains on and holds out."""

import numbers
from collections.abc import Iterable
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from compopt._members import declared
from compopt.errors import check_count
from compopt.problem import Problem
from compopt.problem._margin import MatrixProblem
from compopt.typing import Array, Indices

Fold: TypeAlias = tuple[Indices, Indices]
Splits: TypeAlias = int | Iterable[tuple[ArrayLike, ArrayLike]]


def choose_folds(problem: Problem, labels: Array | None, cv: Splits, seed: int | None) -> list[Fold]:
    """The (train, test) rows of each fold, stratified by any labels. None has a row of zero weight."""
    weights = declared(problem).weights if isinstance(problem, MatrixProblem) else None
    counted = np.ones(problem.n_samples, bool) if weights is None else weights > 0
    if isinstance(cv, numbers.Integral):
        folds = _deal(labels, np.flatnonzero(counted), check_count("cv", cv, least=2), seed)
    elif isinstance(cv, Iterable) and not isinstance(cv, str):
        folds = [_check_fold(pair, counted) for pair in cv]
    else:
        raise TypeError(f"cv must be a number of folds or (train, test) pairs of row numbers, not {cv!r}")
    if not folds:
        raise ValueError("cv holds no folds")
    if labels is not None:
        _check_classes(labels, counted, folds)
    return folds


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
