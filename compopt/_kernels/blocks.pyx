from cpython.exc cimport PyErr_CheckSignals

import numpy as np


cpdef Py_ssize_t slice_rows(Rows rows, Py_ssize_t k) except -1:
    """The rows in a slice, some tens of milliseconds of work. Ctrl-C is heard here."""
    PyErr_CheckSignals()
    return max((1 << 25) // (row_cost(rows) * k), 16)


def padded(rows):
    """A list of rows with the lookahead that a batch needs."""
    out = np.zeros(len(rows) + LOOKAHEAD, dtype=np.intp)
    out[:len(rows)] = rows
    return out


def part_buffers(parts, size):
    """Zeros for each part, at least `size` of them, that start on cache lines which no two parts share."""
    pitch = (size + 15) // 8 * 8
    memory = np.zeros(parts * pitch + 8)
    offset = -memory.__array_interface__["data"][0] // 8 % 8
    return memory[offset:offset + parts * pitch].reshape(parts, pitch)
