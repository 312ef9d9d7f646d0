"""Class labels, and the ±1 targets that the two-class losses work with."""

import numpy as np

from compopt.typing import Array, Floats


def find_classes(y: Array) -> Array:
    """The sorted distinct labels, of which there must be at least two."""
    if y.dtype.kind in "biuf":
        # Two numeric labels are the common case, and need no sort.
        low, high = y.min(), y.max()
        classes = np.array([low, high]) if low < high and ((y == low) | (y == high)).all() else np.unique(y)
    else:
        try:
            classes = np.unique(y)
        except TypeError:
            raise TypeError("y mixes labels of types that cannot be compared") from None
    if len(classes) < 2:
        raise ValueError(f"y has only one class, {classes.tolist()[0]!r}, and classification needs two")
    return classes


def encode_signs(y: Array) -> tuple[Floats, Array]:
    """+1 for the larger of two labels and -1 for the smaller, with the labels."""
    classes = find_classes(y)
    if len(classes) > 2:
        raise ValueError(f"y has {len(classes)} classes, but this loss takes two: {_advice(y)}")
    return 2.0 * (y == classes[1]) - 1.0, classes


def predict_signs(z: Floats) -> Floats:
    return np.where(np.asarray(z) > 0, 1.0, -1.0)


def _advice(y: Array) -> str:
    """The loss that fits more than two labels, and the first row that shows it."""
    if y.dtype.kind == "f" and (fractional := y != np.round(y)).any():
        row = int(fractional.argmax())
        if 0 <= y.min() <= y.max() <= 1:
            return f"y[{row}] is {y[row]}, so for proportions use loss='binomial'"
        return f"y[{row}] is {y[row]}, so for numbers use loss='squared'"
    row = int(np.sort(np.unique(y, return_index=True)[1])[2])
    return f"use loss='multinomial'. The third is first seen at y[{row}], which is {y[row]}"
