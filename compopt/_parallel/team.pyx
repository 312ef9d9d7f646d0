"""The one parallel loop.

Work is split into parts by the thread count that the caller was given, and that alone decides the result's
bits. How many threads then share the parts is free to change.
"""

from cython.parallel cimport prange

from compopt._simd cimport uses_avx2

import numpy as np

cdef extern from *:
    """
    #ifdef _OPENMP
      #include <omp.h>
      #define COMPOPT_OPENMP 1
    #else
      #define COMPOPT_OPENMP 0
      #define omp_get_max_threads() 1
      #define omp_get_wtime() 0.0
    #endif
    #if defined(_OPENMP) && _OPENMP >= 201511  /* places can be listed from OpenMP 4.5 */
      /* 0 leaves threads unbound, and 2 keeps them all on the caller's place. */
      #define compopt_spreads() (omp_get_proc_bind() != 0 && omp_get_proc_bind() != 2)
    #else
      #define compopt_spreads() 0
      #define omp_get_num_places() 0
      #define omp_get_place_num_procs(place) 0
      #define omp_get_place_proc_ids(place, ids) ((void)0)
    #endif
    """
    bint COMPOPT_OPENMP
    int omp_get_max_threads() noexcept nogil
    double omp_get_wtime() noexcept nogil
    bint compopt_spreads()
    int omp_get_num_places()
    int omp_get_place_num_procs(int place)
    void omp_get_place_proc_ids(int place, int* ids)

cdef double MOST_LOST = 0.008, PAUSE = 0.25  # seconds

cdef int ceiling = 1
cdef bint started = False
cdef double lost = 0  # seconds that threads have lately cost, beyond what they saved
cdef double resume_at = 0

HAS_OPENMP = bool(COMPOPT_OPENMP)
USES_AVX2 = bool(uses_avx2())


cdef int run_parts(
    Part function, void* job, Py_ssize_t start, Py_ssize_t stop, Py_ssize_t parts, Py_ssize_t n_threads
) noexcept nogil:
    global started
    cdef int threads = <int>min(parts, n_threads, ceiling), failures = 0
    cdef Py_ssize_t part, n = stop - start
    cdef double began = omp_get_wtime() if threads > 1 else 0
    cdef double first_took[1]
    if threads == 1 or began < resume_at:
        for part in range(parts):
            failures += function(job, part, start + n * part // parts, start + n * (part + 1) // parts)
        return failures
    started = True
    for part in prange(parts, num_threads=threads, schedule="static"):
        if part == 0:  # not from `began`: the wait for the other threads to gather is no work
            first_took[0] = -omp_get_wtime()
        failures += function(job, part, start + n * part // parts, start + n * (part + 1) // parts)
        if part == 0:
            first_took[0] = first_took[0] + omp_get_wtime()
    take_stock(began, parts * first_took[0])
    return failures


cdef void take_stock(double began, double alone) noexcept nogil:
    """Do without threads for a while if they lose time.

    When another process holds a core, each loop waits out its time slice, a hundred times the loop's work.
    """
    global lost, resume_at
    cdef double now = omp_get_wtime()
    lost = max(lost + min((now - began) - alone, MOST_LOST / 2.5), 0.0)  # one slow waking proves nothing
    if lost > MOST_LOST:
        resume_at, lost = now + PAUSE, 0


def set_ceiling(int threads):
    global ceiling
    ceiling = threads


def has_started():
    """Whether a loop of this process, or of one that it was forked from, has used threads."""
    return started


def bound_cpus():
    """The CPUs over which OMP_PLACES or OMP_PROC_BIND spreads the threads; none if they are not bound."""
    cdef int[::1] ids
    cdef int place
    cpus = set()
    for place in range(omp_get_num_places() if compopt_spreads() else 0):
        ids = np.empty(omp_get_place_num_procs(place), dtype=np.intc)
        omp_get_place_proc_ids(place, &ids[0])
        cpus.update(ids)
    return frozenset(cpus)


def openmp_allowance():
    """The limit set by OMP_NUM_THREADS or threadpoolctl."""
    return omp_get_max_threads()
