"""The columns of a pandas or polars frame, each as numbers or as a factor."""

import numbers
import sys
from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np

from compopt._levels import clean
from compopt.problem._product import is_frame
from compopt.typing import Array

#: Text with more spellings than this, most of which are numbers, is meant as numbers, as in the reader.
FEW_LEVELS = 20
#: The codes that are read at a time, until every level has turned up.
PIECE = 1 << 14


class Factor(NamedTuple):
    """Row i reads `spellings[codes[i]]`. The last spelling is the blank, so -1 is a code of it."""

    codes: Array
    spellings: list[str]
    #: Whether any row has each spelling.
    occurs: Array
    #: Whether the column's type gives its levels an order of their own.
    is_declared: bool


def columns_of(X: Any) -> list[tuple[Hashable, Any]] | None:
    """Each name with its series, of pandas or narwhals. None unless X is a data frame in memory."""
    if is_frame(X):
        return list(X.items())
    if not hasattr(type(X), "schema"):
        return None
    import narwhals

    frame = narwhals.from_native(X, eager_only=True, pass_through=True)
    return [(one.name, one) for one in frame.iter_columns()] if frame is not X else None


def may_have_factors(X: Any) -> bool:
    """By the types alone, which is quick for any number of columns."""
    if is_frame(X):
        return any(dtype.kind in "OSU" for dtype in set(X.dtypes))
    return any(_is_text(series) for _, series in columns_of(X) or ())


def _is_text(series: Any) -> bool:
    if hasattr(series, "iloc"):
        return series.dtype.kind in "OSU"
    return type(series.dtype).__name__ in ("String", "Categorical", "Enum")


def factor_in(name: Hashable, series: Any) -> Factor | None:
    """A column that is a category, or text that does not spell numbers. None for any other."""
    if not _is_text(series):
        return None
    codes, values, is_declared = _distinct(name, series)
    if is_declared or type(series.dtype).__name__ == "Categorical":
        return _factor(codes, values, is_declared)
    is_number = np.array([_is_number(value) for value in values], bool)
    if is_number.all():
        return None
    is_mixed = any(isinstance(value, numbers.Real) for value in values)
    if is_mixed or (len(values) > FEW_LEVELS and is_number.mean() > 0.5):
        row = int((codes == is_number.argmin()).argmax())
        raise ValueError(
            f"X holds {values[codes[row]]!r} among numbers at row {row}, column {name!r}: correct it, or "
            "make the column a category"
        )
    if odd := [code for code, value in enumerate(values) if not isinstance(value, str | bytes)]:
        row, kind = int((codes == odd[0]).argmax()), type(values[odd[0]]).__name__
        raise TypeError(f"X holds a {kind} at row {row}, column {name!r}, which is neither text nor a number")
    return _factor(codes, values, False)


def as_factor(name: Hashable, series: Any) -> Factor:
    """A column of any type."""
    return _factor(*_distinct(name, series))


def as_floats(name: Hashable, series: Any) -> Array:
    """A column of numbers or booleans, or of text that spells numbers. What is missing is NaN."""
    if not _is_text(series):
        if hasattr(series, "iloc") and series.dtype.kind in "biuf":
            return series.to_numpy(np.float64, na_value=np.nan)
        if not hasattr(series, "iloc") and (series.dtype.is_numeric() or series.dtype.is_boolean()):
            return series.cast(sys.modules["narwhals"].Float64).to_numpy()
        raise TypeError(f"column {name!r} of X holds {series.dtype}: make it numbers, text or a category")
    codes, values, _ = _distinct(name, series)
    if (wrong := np.array([*(not _is_number(value) for value in values), False])[codes]).any():
        row = int(wrong.argmax())
        raise ValueError(f"X holds {values[codes[row]]!r} at row {row}, column {name!r}, which takes numbers")
    return np.array([*(float(value) if _is_number(value) else np.nan for value in values), np.nan])[codes]


def check_numbers(X: Any) -> None:
    """If X is a data frame, name a cell that is no finite number."""
    for position, (name, series) in enumerate(columns_of(X) or ()):
        if not (usable := np.isfinite(values := as_floats(name, series))).all():
            row = int(usable.argmin())
            value = "NaN" if np.isnan(values[row]) else values[row]
            raise ValueError(f"X holds {value} at row {row}, column {position} ({name!r})")


def check_filled(name: Hashable, missing: Array) -> None:
    if missing.any():
        raise ValueError(f"X has a missing value at row {missing.argmax()}, column {name!r}")


def _distinct(name: Hashable, series: Any) -> tuple[Array, list[Any], bool]:
    """Codes, with -1 for what is missing; the values that they stand for; and `Factor.is_declared`."""
    if not hasattr(series, "iloc"):
        narwhals = sys.modules["narwhals"]
        order = getattr(series.dtype, "categories", None)
        series = series.cast(narwhals.String) if _is_text(series) else series
        values = list(series.drop_nulls().unique() if order is None else order)
        if not values:
            return np.full(len(series), -1), values, False
        codes = series.replace_strict(values, list(range(len(values))), return_dtype=narwhals.Int32)
        return codes.fill_null(-1).to_numpy(), values, order is not None
    if series.dtype.name == "category":
        return series.array.codes, list(series.dtype.categories), True
    try:
        codes, distinct = series.factorize()
    except TypeError as error:
        raise TypeError(f"column {name!r} of X holds what is neither text nor a number: {error}") from None
    return codes.astype(np.min_scalar_type(-len(distinct) - 1)), list(distinct), False


def _factor(codes: Array, values: list[Any], is_declared: bool) -> Factor:
    occurs = np.zeros(len(values) + 1, bool)
    for first in range(0, len(codes), PIECE):
        occurs[codes[first : first + PIECE]] = True
        if occurs[:-1].all():
            break
    occurs[-1] = codes.min() < 0
    return Factor(codes, [*map(spelling_of, values), ""], occurs, is_declared)


def spelling_of(value: Any) -> str:
    """As a file would have it. 1 and 1.0 are one level, since a column gains decimals with a blank."""
    text = clean(value.decode(errors="replace") if isinstance(value, bytes) else str(value))
    return text.removesuffix(".0") if _is_number(text) else "" if value != value else text


def _is_number(value: Any) -> bool:
    try:
        number = float(value)
    except (TypeError, ValueError, OverflowError):
        return False
    return not isinstance(value, str) or (number == number and "_" not in value)  # Python reads 1_2 as 12
