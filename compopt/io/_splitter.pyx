"""The compiled part of the table reader: text to rows, and cells to numbers.

pandas pads a short row silently and keeps no line numbers, and checking its work took longer than the work.
"""

from libc.math cimport NAN, isfinite
from libc.stdint cimport int64_t, uint8_t
from libc.string cimport memchr, memcmp, memcpy

from compopt.io._decimal cimport MAX_POWER, Power, fill_powers, is_space, read_number

import numpy as np

cdef Power[2 * MAX_POWER + 1] POWERS
fill_powers(&POWERS[MAX_POWER])

cdef enum:
    LONGEST_NUMBER = 63  # a longer cell with a decimal comma is left to Python
    SLOTS = 16


# The text of a cell without its quotes and outer spaces, and the separator or line end after it.
cdef struct Cell:
    const char* start
    const char* stop
    const char* end
    bint is_quoted
    int64_t line_ends


cdef inline bint find_cell(const char* p, const char* last, char separator, Cell* cell) noexcept:
    """False for a misplaced quote. No scan passes `last`, which is a line end."""
    while p[0] == c' ':
        p += 1
    cell.is_quoted, cell.line_ends = p[0] == c'"', 0
    p += cell.is_quoted
    cell.start = p
    if cell.is_quoted:
        while p < last and not (p[0] == c'"' and p[1] != c'"'):
            cell.line_ends += p[0] == c'\n'
            p += 1 + (p[0] == c'"')
        cell.stop, cell.end = min(p, last), min(p + 1, last)
        if p >= last:
            return False
    else:
        while p[0] != separator and p[0] != c'\n':
            p += 1
        cell.stop = cell.end = p
    while cell.start < cell.stop and is_space(cell.start[0]):
        cell.start += 1
    while cell.start < cell.stop and is_space((cell.stop - 1)[0]):
        cell.stop -= 1
    return cell.end[0] == separator or cell.end[0] == c'\n'


cdef const char* last_of(bytes text) except NULL:
    if not text.endswith(b"\n"):
        raise ValueError("the text must end with a line end")
    return <const char*>text + len(text) - 1


cdef inline int64_t count_plainly(const char* p, const char* end, char separator) noexcept:
    """The cells of a line that has no quote and ends in a filled cell; or else 0."""
    cdef int64_t i, count = 1
    if p == end or memchr(p, c'"', end - p) or (end - 1)[0] == separator or is_space((end - 1)[0]):
        return 0
    for i in range(end - p):
        count += p[i] == separator
    return count


def find_rows(bytes text not None, char separator, int64_t skip):
    """The rows that hold anything, after `skip` lines; and the line of any misplaced quote, or else 0.

    Each row has its offset, its line from 1, its number of cells, and that up to the last filled one.
    """
    cdef const char* last = last_of(text)
    cdef const char* base = text
    cdef const char* p = base
    cdef const char* end
    cdef int64_t[:, ::1] rows = np.empty((text.count(b"\n"), 4), np.int64)  # untouched pages cost nothing
    cdef int64_t line = 1, found = 0, count, extent
    cdef Cell cell
    while p <= last and line <= skip:
        p, line = <const char*>memchr(p, c'\n', last - p + 1) + 1, line + 1
    while p <= last:
        rows[found, 0], rows[found, 1] = p - base, line
        end = <const char*>memchr(p, c'\n', last - p + 1)
        count = extent = count_plainly(p, end, separator)
        if count:
            p = end + 1
        while count == 0 or (p - 1)[0] != c'\n':
            if not find_cell(p, last, separator, &cell):
                return np.asarray(rows[:found]), rows[found, 1]
            p, line, count = cell.end + 1, line + cell.line_ends, count + 1
            if cell.start < cell.stop:
                extent = count
        rows[found, 2], rows[found, 3] = count, extent
        line, found = line + 1, found + (extent > 0)
    return np.asarray(rows[:found]), 0


cdef inline bint read_plain(Cell* cell, char mark, double* out) except -1:
    """Whether the cell is a plain finite number, or one of the commonest blanks, which is NaN."""
    cdef char[LONGEST_NUMBER + 1] copy
    cdef Py_ssize_t i, length = cell.stop - cell.start
    cdef const char* text = cell.start
    if length == 0 or (length == 1 and text[0] == c'?') or (length == 2 and not memcmp(text, b"NA", 2)):
        out[0] = NAN
        return True
    if mark == c',':
        if length > LONGEST_NUMBER or memchr(text, c'.', length):
            return False
        memcpy(copy, text, length)
        copy[length], text = 0, copy
        for i in range(length):
            if copy[i] == c',':
                copy[i] = c'.'
    return read_number(text, &POWERS[MAX_POWER], out) == text + length and isfinite(out[0])


def read_columns(bytes text not None, char separator, const int64_t[:] starts, numbers, words, char mark):
    """Parse the rows at the offsets `starts`, as `find_rows` gave them.

    For each column in `numbers`: its values, or None if a cell is not plain. For each in `words`: `(codes,
    spellings)`, such that row i reads `spellings[codes[i]]`.
    """
    cdef const char* last = last_of(text)
    cdef const char* p
    cdef Py_ssize_t i, j, column, length, key
    cdef Py_ssize_t n = starts.shape[0], width = max([*numbers, *words], default=-1) + 1
    # For each column, 1 + its place among the numbers; or the negative of that among the words; or 0.
    places = np.zeros(width, np.int64)
    places[numbers], places[words] = 1 + np.arange(len(numbers)), -1 - np.arange(len(words))
    cdef int64_t[::1] place = places
    cdef double[:, ::1] values = np.empty((len(numbers), n))
    cdef int64_t[:, ::1] codes = np.empty((len(words), n), np.int64)
    cdef uint8_t[::1] is_plain = np.ones(len(numbers), np.uint8)
    cdef list seen = [{} for _ in words]
    # The words met lately, each as its offset, length, code and quoting. Most cells then need no dict.
    cdef int64_t[:, :, ::1] recent = np.full((len(words), SLOTS, 4), -1, np.int64)
    cdef int64_t* slot
    cdef double* value
    cdef const char* end
    cdef dict known
    cdef Cell cell
    for i in range(n):
        if not 0 <= starts[i] < len(text):
            raise IndexError(starts[i])
        p = <const char*>text + starts[i]
        for j in range(width):
            if place[j] > 0 and mark == c'.' and p <= last:  # the usual cell needs only one scan
                value = &values[place[j] - 1, i]
                end = read_number(p, &POWERS[MAX_POWER], value)
                if end != NULL and (end[0] == separator or end[0] == c'\n') and isfinite(value[0]):
                    p = end + 1
                    continue
            if p > last or not find_cell(p, last, separator, &cell):
                raise ValueError("a row is not as find_rows gave it")
            p = cell.end + 1
            if place[j] > 0 and is_plain[place[j] - 1]:
                is_plain[place[j] - 1] = read_plain(&cell, mark, &values[place[j] - 1, i])
            elif place[j] < 0:
                column, length = -1 - place[j], cell.stop - cell.start
                key = length + 5 * cell.start[0] + 11 * cell.start[length // 2]
                slot = &recent[column, key & (SLOTS - 1), 0]
                if (
                    slot[1] != length
                    or slot[3] != cell.is_quoted
                    or memcmp(<const char*>text + slot[0], cell.start, length)
                ):
                    known, word = seen[column], cell.start[:length]
                    word = word.replace(b'""', b'"') if cell.is_quoted else word
                    slot[2] = known.setdefault(word, len(known))
                    slot[0], slot[1], slot[3] = cell.start - <const char*>text, length, cell.is_quoted
                codes[column, i] = slot[2]
    return (
        [row if plain else None for row, plain in zip(np.asarray(values), np.asarray(is_plain))],
        [(row, [word.decode() for word in found]) for row, found in zip(np.asarray(codes), seen)],
    )
