"""The compiled part of the LIBSVM reader: whole lines of text to arrays."""

from libc.math cimport isfinite
from libc.stdint cimport int64_t
from libc.string cimport strncmp

from compopt.io._decimal cimport MAX_POWER, Power, fill_powers, is_digit, is_space, read_number

import numpy as np

cdef Power[2 * MAX_POWER + 1] POWERS
fill_powers(&POWERS[MAX_POWER])


class BadToken(Exception):
    """Carries the offset of the first token that cannot be read, and whether it should be a label."""


cdef inline bint ends_row(char c) noexcept:
    return c == c'\n' or c == c'#'


cdef inline const char* skip_spaces(const char* p) noexcept:
    while is_space(p[0]):
        p += 1
    return p


cdef inline const char* read_value(const char* p, double* out) except? NULL:
    """Read a finite number that ends its token, and return the start of the next; or NULL."""
    p = read_number(p, &POWERS[MAX_POWER], out)
    if p == NULL or not isfinite(out[0]) or not (is_space(p[0]) or ends_row(p[0])):
        return NULL
    return skip_spaces(p)


cdef inline const char* read_index(const char* p, int64_t largest, int64_t* out) noexcept:
    """Read "index:" and return what follows; or NULL."""
    cdef int64_t index = 0
    if not is_digit(p[0]):
        return NULL
    while is_digit(p[0]) and index <= largest:
        index = 10 * index + (p[0] - c'0')
        p += 1
    out[0] = index
    return p + 1 if p[0] == c':' and index <= largest else NULL


def parse(bytes text not None, int64_t largest):
    """`(labels, lines, indptr, indices, values)`, where `lines` counts from 0 and indices are as written."""
    # No scan passes a line end, so this one check keeps them all inside the text.
    if not text.endswith(b"\n"):
        raise ValueError("the text must end with a line end")
    largest = min(largest, 1LL << 59)

    cdef const char* start = text
    cdef const char* end = start + len(text)
    cdef const char* p = start
    cdef const char* token
    # A row takes two characters or more and an entry four. Pages that stay untouched cost nothing.
    cdef Py_ssize_t max_rows = len(text) // 2 + 1, max_entries = len(text) // 4 + 1
    cdef double[::1] labels = np.empty(max_rows), values = np.empty(max_entries)
    cdef int64_t[::1] lines = np.empty(max_rows, np.int64), indptr = np.empty(max_rows + 1, np.int64)
    cdef int64_t[::1] indices = np.empty(max_entries, np.int64)
    cdef Py_ssize_t rows = 0, entries = 0, line = 0
    cdef double query

    indptr[0] = 0
    while p < end:
        token = p = skip_spaces(p)
        if not ends_row(p[0]):
            p = read_value(token, &labels[rows])
            if p == NULL:
                raise BadToken(token - start, True)
            while not ends_row(p[0]):
                token = p
                if p[0] == c'q' and strncmp(p, "qid:", 4) == 0:
                    p = read_value(p + 4, &query)
                else:
                    p = read_index(p, largest, &indices[entries])
                    if p != NULL:
                        p = read_value(p, &values[entries])
                    entries += 1
                if p == NULL:
                    raise BadToken(token - start, False)
            lines[rows] = line
            rows += 1
            indptr[rows] = entries
        while p[0] != c'\n':
            p += 1
        p += 1
        line += 1
    return (
        labels.base[:rows], lines.base[:rows], indptr.base[:rows + 1],
        indices.base[:entries], values.base[:entries],
    )
