"""Adds up the sums that the parts of a job have made, with a range of them for each thread."""

from compopt._parallel.team cimport run_parts
from compopt._simd cimport vectorised

cdef enum:
    STRETCH = 1024  # totals that stay in the first cache while every part is added to them
    THREAD_TERMS = 32768  # the additions that pay for waking a thread


cdef struct Sums:
    double* numbers
    Py_ssize_t pitch, parts
    double factor


cdef vectorised move_terms(Sums sums, Py_ssize_t start, Py_ssize_t stop) noexcept nogil:
    cdef Py_ssize_t part, j
    cdef double* terms
    for part in range(1, sums.parts):
        terms = sums.numbers + part * sums.pitch
        for j in range(start, stop):
            sums.numbers[j] += terms[j]
            terms[j] = 0
    if sums.factor != 1:
        for j in range(start, stop):
            sums.numbers[j] *= sums.factor


cdef int merge_range(void* job, Py_ssize_t _part, Py_ssize_t start, Py_ssize_t stop) noexcept nogil:
    while start < stop:
        move_terms((<Sums*>job)[0], start, min(start + STRETCH, stop))
        start += STRETCH
    return 0


cdef void merge(
    double* sums, Py_ssize_t pitch, Py_ssize_t parts, Py_ssize_t size, double factor, Py_ssize_t n_threads
) noexcept nogil:
    cdef Sums job = Sums(sums, pitch, parts, factor)
    cdef Py_ssize_t ranges = max(1, min(n_threads, (parts - 1) * size // THREAD_TERMS))
    run_parts(merge_range, &job, 0, size, ranges, ranges)
