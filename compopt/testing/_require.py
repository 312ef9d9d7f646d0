"""Assertions that name their subject, and that `python -O` keeps."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from compopt.typing import Floats


def require(holds: ArrayLike, subject: object, fault: str) -> None:
    if not np.all(holds):
        raise AssertionError(f"{subject!r}: {fault}")


def close(a: ArrayLike, b: ArrayLike, scale: ArrayLike, tolerance: float = 1e-9) -> bool:
    """Whether a and b differ by at most `tolerance` times `scale`. NaN is close to nothing."""
    return bool(np.all(np.abs(np.subtract(a, b)) <= tolerance * np.asarray(scale)))


def call_purely(subject: object, name: str, shape: tuple[int, ...], *arguments: Floats | float) -> Floats:
    """Call a method that must leave its arguments alone and give a finite array of this shape."""
    method: Callable[..., Floats] = getattr(subject, name)
    copies = [each.copy() if isinstance(each, np.ndarray) else each for each in arguments]
    result = method(*copies)
    require(list(map(np.array_equal, copies, arguments)), subject, f"{name} modifies its input")
    require(np.shape(result) == shape, subject, f"{name} returns shape {np.shape(result)}, not {shape}")
    size = np.abs(arguments[0]).max()
    require(np.isfinite(result), subject, f"{name} is not finite where the largest |z| is {size:.3g}")
    result = np.array(result)
    require(np.array_equal(method(*copies), result), subject, f"{name} keeps state: a second call differs")
    return result
