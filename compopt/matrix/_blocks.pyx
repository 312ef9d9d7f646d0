from cpython.buffer cimport PyBUF_STRIDED_RO, PyBuffer_Release, PyObject_GetBuffer
from cpython.exc cimport PyErr_CheckSignals

import numpy as np


cpdef Py_ssize_t slice_rows(Lines rows, Py_ssize_t k) except -1:
    """The rows in a slice, some tens of milliseconds of work. Ctrl-C is heard here."""
    PyErr_CheckSignals()
    return max((1 << 25) // (row_cost(rows) * k), 16)


cdef size_t address_of(array) except? 0:
    """That of its first entry. `__array_interface__` would take ten times as long."""
    cdef Py_buffer view
    PyObject_GetBuffer(array, &view, PyBUF_STRIDED_RO)
    cdef size_t address = <size_t>view.buf
    PyBuffer_Release(&view)
    return address


def padded(rows):
    """A list of rows with the lookahead that a batch needs."""
    out = np.zeros(len(rows) + LOOKAHEAD, dtype=np.intp)
    out[:len(rows)] = rows
    return out


def part_buffers(Py_ssize_t parts, Py_ssize_t size):
    """Zeros for each part, at least `size` of them, that start on cache lines which no two parts share."""
    cdef Py_ssize_t pitch = (size + 15) // 8 * 8
    memory = np.zeros(parts * pitch + 8)
    cdef Py_ssize_t offset = -(address_of(memory) // 8) & 7
    return memory[offset:offset + parts * pitch].reshape(parts, pitch)
