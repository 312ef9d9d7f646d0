"""The package's warning and exception, and the checks of single arguments."""

import difflib
import importlib
import math
import numbers
from collections.abc import Iterable
from types import ModuleType

import numpy as np

__all__ = [
    "ConvergenceWarning",
    "DivergenceError",
    "check_count",
    "check_flag",
    "check_number",
    "import_extra",
    "unknown_name",
]


class _Warning(UserWarning):
    """The estimators give `ConvergenceWarning` a second base, which a built-in first one would not allow."""


class ConvergenceWarning(_Warning):
    """A run ended before it reached its tolerance."""


class DivergenceError(ArithmeticError):
    """The iterates blew up under a step size that the caller chose."""


def check_number(name: str, value: object, *, positive: bool = False) -> float:
    """`value` as a finite float that is at least 0, or above 0 if `positive`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a number, not {type(value).__name__}")
    number = float(value)
    if not math.isfinite(number) or number < 0 or (positive and number == 0):
        raise ValueError(
            f"{name} must be finite and {'positive' if positive else 'non-negative'}, not {value}"
        )
    return number


def check_count(name: str, value: object, *, least: int = 1) -> int:
    """`value` as an int that is at least `least`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be an integer, not {type(value).__name__}")
    if int(value) < least:
        raise ValueError(f"{name} must be at least {least}, not {value}")
    return int(value)


def check_flag(name: str, value: object) -> bool:
    """`value` as a bool, if it is one."""
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, not {value!r}")
    return bool(value)


def check_shape(shape: object) -> tuple[int, ...]:
    """The shape of a vector or a matrix, from one length or two."""
    lengths = shape if isinstance(shape, tuple | list) else (shape,)
    if len(lengths) not in (1, 2):
        raise ValueError(f"shape must be that of a vector or a matrix, not {shape}")
    return tuple(check_count("each length in shape", length) for length in lengths)


def unknown_name(kind: str, name: str, known: Iterable[str]) -> str:
    """The message for a misspelt name, with the nearest valid one."""
    names = sorted(known)
    nearest = difflib.get_close_matches(name.lower(), names, n=1, cutoff=0.5)
    hint = f" Did you mean {nearest[0]!r}?" if nearest else ""
    return f"unknown {kind} {name!r}.{hint} The choices are: {', '.join(names) or 'none'}"


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or name the extra that brings it."""
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError:
        raise ImportError(f"this needs {module}: install compopt with its '{extra}' extra") from None
