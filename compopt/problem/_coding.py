"""From a data frame to a matrix whose features have names. Factors stay as codes."""

import dataclasses
import itertools
import sys
import warnings
from collections import Counter
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from compopt import registry
from compopt._checks import unpack_sparse_frame
from compopt._levels import UNSEEN, level_numbers, levels_among
from compopt.matrix import Blocks, Categorical, Matrix, as_matrix
from compopt.problem._columns import (
    Factor,
    as_factor,
    as_floats,
    check_filled,
    columns_of,
    factor_in,
    may_have_factors,
)
from compopt.prox import Prox
from compopt.prox._by_name import for_columns, unpenalised
from compopt.prox._per_feature import LISTED, Names, Part
from compopt.typing import Array


class Labelled(NamedTuple):
    """An X that a problem takes as it is, with the names of its features if they have any."""

    X: Any
    names: Names | None

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.X.n, self.X.d) if isinstance(self.X, Matrix) else self.X.shape


@dataclass(frozen=True)
class Column:
    name: Hashable
    #: None for a column of numbers.
    levels: tuple[str, ...] | None = None
    #: The level that has no feature, if there is one.
    reference: str | None = None

    @property
    def features(self) -> list[Hashable]:
        if self.levels is None:
            return [self.name]
        return [Part.of(self.name, f"{self.name}={one}") for one in self.levels if one != self.reference]


@dataclass(frozen=True)
class Coding:
    """How a frame's columns became features, in enough detail to do the same to another frame."""

    columns: tuple[Column, ...]

    @property
    def names(self) -> Names:
        return tuple(name for column in self.columns for name in column.features)

    def matrix(self, X: Any) -> Matrix:
        """That of another frame, whose columns and levels are found by name."""
        own = [column.name for column in self.columns]
        series = dict(pick_columns(X, own))
        factors = {
            one.name: as_factor(one.name, series[one.name]) for one in self.columns if one.levels is not None
        }
        return self.assemble(series, factors)

    def assemble(self, series: dict[Hashable, Any], factors: dict[Hashable, Factor]) -> Matrix:
        """A block for each run of factors, and one for each run of numbers."""

        def storage(column: Column) -> str:
            is_sparse = hasattr(series[column.name].dtype, "fill_value")
            return "codes" if column.levels is not None else "sparse" if is_sparse else "dense"

        blocks: list[Any] = []
        for kind, group in itertools.groupby(self.columns, storage):
            run = list(group)
            if kind == "codes":
                blocks += _categorical(run, factors)
            elif kind == "sparse":
                part = sys.modules["pandas"].DataFrame({one.name: series[one.name].array for one in run})
                blocks.append(unpack_sparse_frame(part))
            else:
                blocks.append(np.column_stack([_numbers(one.name, series[one.name]) for one in run]))
        if not blocks:
            raise ValueError("X has no features: each of its factors has only its reference level")
        return Blocks(blocks) if len(blocks) > 1 else as_matrix(blocks[0])


def pick_columns(X: Any, names: Sequence[Hashable]) -> list[tuple[Hashable, Any]]:
    """These columns of a frame, each of which it must have just once."""
    if (columns := columns_of(X)) is None:
        raise TypeError(f"X must be a data frame with the columns {list(names)}, not {type(X).__name__}")
    if not len(X):
        raise ValueError(f"X is empty: its shape is {X.shape}")
    counts, series = Counter(name for name, _ in columns), dict(columns)
    if missing := [name for name in names if not counts[name]]:
        raise ValueError(f"X lacks the columns {missing[:LISTED]}")
    if repeated := [name for name in names if counts[name] > 1]:
        raise ValueError(f"X has more than one column named {repeated[0]!r}")
    return [(name, series[name]) for name in names]


def code_frame(X: Any, prox: Any, has_constant: bool) -> tuple[Coding, Matrix] | None:
    """The coding of a frame with factors, and its matrix. None for any other X.

    A factor that the penalty leaves alone loses its first level, once the model has a constant to stand in.
    """
    if not (may_have_factors(X) and len(X)):
        return None
    every = columns_of(X) or []
    factors = {name: found for name, one in every if (found := factor_in(name, one)) is not None}
    if not factors:
        return None
    series = dict(pick_columns(X, [name for name, _ in every]))
    levels = {name: levels_among(one.spellings, one.occurs) for name, one in factors.items()}
    full = Coding(tuple(Column(name, levels.get(name)) for name in series))
    for name, factor in factors.items():
        _check_levels(name, factor)
    free, columns, start = unpenalised(on_features(prox, full.names), len(full.names)), [], 0
    for column in full.columns:
        start += (width := len(column.features))
        if column.levels is not None and free[start - width : start].all():
            if has_constant:
                column = dataclasses.replace(column, reference=_first(factors[column.name], column.levels))
            has_constant = True
        columns.append(column)
    coding = Coding(tuple(columns))
    return coding, coding.assemble(series, factors)


def penalty_on(coding: Coding, prox: Any) -> Any:
    """The caller's penalty, whose names and positions count every level, on the features that are left."""
    full = [
        (name, level == column.reference is not None)
        for column in coding.columns
        for name, level in zip(
            Column(column.name, column.levels).features, column.levels or [""], strict=True
        )
    ]
    names, is_dropped = zip(*full, strict=True)
    prox = on_features(prox, names)
    return (
        prox.restrict(np.flatnonzero(~np.array(is_dropped))) if prox is not None and any(is_dropped) else prox
    )


def on_features(prox: Any, names: Names | None) -> Prox | None:
    """A problem's argument `prox`, with any names in it turned into positions."""
    prox = registry.create("prox", prox) if isinstance(prox, str) else prox
    return prox if names is None else for_columns(prox, names)


def read_X(X: Any, prox: Any, has_constant: bool) -> tuple[Matrix, Names | None, Any]:
    """A problem's matrix, the names of its features, and its penalty."""
    if type(X) is np.ndarray:
        return as_matrix(X), None, prox
    if isinstance(X, Labelled):
        return as_matrix(X.X), X.names, prox
    if coded := code_frame(X, prox, has_constant):
        return coded[1], coded[0].names, penalty_on(coded[0], prox)
    names = getattr(X, "column_names", None) if hasattr(X, "schema") and not hasattr(X, "iloc") else None
    if names is None and (hasattr(X, "iloc") or hasattr(X, "schema")):
        names = getattr(X, "columns", None)
    return as_matrix(X), None if names is None else tuple(names), prox


def _first(factor: Factor, levels: tuple[str, ...]) -> str:
    """A category's own first level, and otherwise the first in order."""
    return factor.spellings[factor.occurs.argmax()] if factor.is_declared else levels[0]


def _numbers(name: Hashable, series: Any) -> Any:
    values = as_floats(name, series)
    check_filled(name, np.isnan(values))
    return values


def _check_levels(name: Hashable, factor: Factor) -> None:
    if factor.occurs[blank := np.array([not one for one in factor.spellings])].any():
        check_filled(name, blank[factor.codes])


def _categorical(run: Sequence[Column], factors: dict[Hashable, Factor]) -> Iterator[Categorical]:
    """One matrix, or none if the factors have no features."""
    matched = [(column, _feature_numbers(column, factors[column.name])) for column in run]
    if used := [(column, numbers) for column, numbers in matched if column.features]:
        widths = [len(one.features) for one, _ in used]
        codes = np.empty((len(used), len(factors[run[0].name].codes)), np.min_scalar_type(-max(widths)))
        for own, (column, numbers) in zip(codes, used, strict=True):
            given, is_same = factors[column.name].codes, (numbers[:-1] == np.arange(len(numbers) - 1)).all()
            own[:] = given if is_same else numbers.astype(codes.dtype).take(given)
        yield Categorical(codes.T, widths)


def match_levels(name: Hashable, levels: Sequence[str], factor: Factor) -> Array:
    """For each code of a factor, its place among the levels. One that they lack gets -1, and a warning."""
    _check_levels(name, factor)
    numbers = np.array([*level_numbers(levels, factor.spellings[:-1]), -1])
    if new := [factor.spellings[code] for code in np.flatnonzero((numbers < 0) & factor.occurs)]:
        warnings.warn(f"{UNSEEN}: {new[:LISTED]} in column {name!r}", stacklevel=2)
    return numbers


def _feature_numbers(column: Column, factor: Factor) -> Array:
    """For each code of a factor, its feature or -1."""
    numbers = match_levels(column.name, levels := column.levels or (), factor)
    if column.reference is not None:
        reference = levels.index(column.reference)
        numbers = np.where(numbers == reference, -1, numbers - (numbers > reference))
    return numbers
