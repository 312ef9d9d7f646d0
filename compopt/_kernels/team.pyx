"""How many OpenMP threads a parallel loop starts.

Work is split into parts by the thread count that the caller was given, and that alone decides the result's
bits. How many threads then share the parts is free to change.
"""

from compopt._simd cimport uses_avx2

cdef extern from *:
    """
    #ifdef _OPENMP
      #include <omp.h>
      #define COMPOPT_OPENMP 1
    #else
      #define COMPOPT_OPENMP 0
      #define omp_get_max_threads() 1
    #endif
    """
    bint COMPOPT_OPENMP
    int omp_get_max_threads() noexcept nogil

cdef int ceiling = 1
cdef bint started = False

HAS_OPENMP = bool(COMPOPT_OPENMP)
USES_AVX2 = bool(uses_avx2())


cdef int team_size(Py_ssize_t parts) noexcept nogil:
    global started
    cdef int size = <int>min(parts, ceiling)
    started |= size > 1
    return size


def set_ceiling(int threads):
    global ceiling
    ceiling = threads


def has_started():
    """Whether a loop of this process, or of one that it was forked from, has used threads."""
    return started


def openmp_allowance():
    """The limit set by OMP_NUM_THREADS or threadpoolctl."""
    return omp_get_max_threads()
