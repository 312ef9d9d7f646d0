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
    """Check that an argument is a finite number that is not negative.

    Parameters
    ----------
    name : str
        What to call the argument in an error.
    value : object
    positive : bool
        Refuse zero too.

    Returns
    -------
    float
    """
    if isinstance(value, bool) or not isinstance(value, (float, numbers.Real)):  # the first is quick to test
        raise TypeError(f"{name} must be a number, not {type(value).__name__}")
    number = float(value)
    if not math.isfinite(number) or number < 0 or (positive and number == 0):
        raise ValueError(
            f"{name} must be finite and {'positive' if positive else 'non-negative'}, not {value}"
        )
    return number


def check_count(name: str, value: object, *, least: int = 1) -> int:
    """Check that an argument is a whole number.

    Parameters
    ----------
    name : str
        What to call the argument in an error.
    value : object
    least : int
        The smallest that is allowed.

    Returns
    -------
    int
    """
    if isinstance(value, bool) or not isinstance(value, (int, numbers.Integral)):
        raise TypeError(f"{name} must be an integer, not {type(value).__name__}")
    if int(value) < least:
        raise ValueError(f"{name} must be at least {least}, not {value}")
    return int(value)


def check_flag(name: str, value: object) -> bool:
    """Check that an argument is True or False.

    Parameters
    ----------
    name : str
        What to call the argument in an error.
    value : object

    Returns
    -------
    bool
    """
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
    """Word the error for a misspelt name, with the nearest valid one.

    Parameters
    ----------
    kind : str
        What is being named, such as "solver".
    name : str
    known : iterable of str

    Returns
    -------
    str
    """
    names = sorted(known)
    nearest = difflib.get_close_matches(name.lower(), names, n=1, cutoff=0.5)
    hint = f" Did you mean {nearest[0]!r}?" if nearest else ""
    return f"unknown {kind} {name!r}.{hint} The choices are: {', '.join(names) or 'none'}"


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or raise an ImportError that names the extra which brings it.

    Parameters
    ----------
    module, extra : str

    Returns
    -------
    module
    """
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError:
        raise ImportError(f"this needs {module}: install compopt with its '{extra}' extra") from None
