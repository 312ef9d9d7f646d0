"""Cox's partial likelihood and its derivatives in the margins, in two sweeps over rows sorted by time."""

from libc.math cimport INFINITY, exp, log

import numpy as np

cdef enum:
    TOGETHER = 6  # columns whose recurrences overlap, since each step waits for the last


def partial_likelihood(
    const double[::1] margins, const double[::1] weights, const unsigned char[::1] events,
    const Py_ssize_t[::1] ends, bint efron
):
    """The negative log likelihood, each row's expected events, and the terms of the likelihood.

    The rows come latest first, and those of one time end at each of `ends`. So the set at risk at a time is
    all the rows up to its end. There is a term for each event, and for each this gives its weight, the
    share of its tied events' risk that it leaves out, and the log of the risk that remains.
    """
    cdef Py_ssize_t n = len(margins), group, i, start = 0, tied, term = 0, count = np.count_nonzero(events)
    expected, terms = np.zeros(n), np.empty((3, count))
    cdef double[::1] out = expected, tops = np.empty(len(ends))
    cdef double[:, ::1] table = terms
    # Risks are held as multiples of e^top, for the largest margin so far, so that none overflows.
    cdef double top = -INFINITY, others = 0, dying, new_top, mass, value = 0, hazard = 0, own, part, share
    with nogil:
        for group in range(ends.shape[0]):
            new_top, dying, mass, tied = top, 0, 0, 0
            for i in range(start, ends[group]):
                new_top = max(new_top, margins[i])
            if new_top > top:
                others, top = others * exp(top - new_top), new_top
            for i in range(start, ends[group]):
                out[i] = weights[i] * exp(margins[i] - top)
                if events[i]:
                    dying, mass, tied = dying + out[i], mass + weights[i], tied + 1
                    value += weights[i] * (top - margins[i])
                else:
                    others += out[i]
            for i in range(tied):
                share = <double>i / tied if efron else 0
                table[0, term], table[1, term] = mass / tied, share
                table[2, term] = others + (1 - share) * dying
                value += mass / tied * log(table[2, term])
                term += 1
            others, tops[group], start = others + dying, top, ends[group]

        for group in range(ends.shape[0] - 1, -1, -1):
            start = ends[group - 1] if group else 0
            if tops[group] < top:
                hazard, top = hazard * exp(tops[group] - top), tops[group]
            own = hazard
            for i in range(start, ends[group]):
                if events[i]:
                    term -= 1
                    part = table[0, term] / table[2, term]
                    hazard, own = hazard + part, own + (1 - table[1, term]) * part
                    table[2, term] = top + log(table[2, term])
            for i in range(start, ends[group]):
                out[i] *= own if events[i] else hazard
    return value, expected, terms


def hessian_times(
    double[:, ::1] rows, const double[::1] margins, const double[::1] weights,
    const unsigned char[::1] events,
    const Py_ssize_t[::1] ends, const double[::1] expected, const double[:, ::1] terms
):
    """Multiply by the Hessian in the margins, in place. The rest is as in `partial_likelihood`.

    One sweep finds each term's mean of the rows at risk, and the other charges it back to those rows.
    """
    cdef Py_ssize_t m = rows.shape[1], group, i, j, start = 0, term = 0, count = ends.shape[0]
    # For each time, what a unit of risk over e^top is charged: if it outlives it, and if it fails then.
    cdef double[:, :, ::1] charges = np.zeros((count, 2, m))
    cdef double[:, ::1] sums = np.zeros((3, m))  # of those who outlive it, of those who fail, and of charges
    cdef double[::1] tops = np.empty(count)
    cdef double top = -INFINITY, factor, mean
    with nogil:
        for group in range(count):
            tops[group] = top
            for i in range(start, ends[group]):
                tops[group] = max(tops[group], margins[i])
            factor, top = exp(top - tops[group]), tops[group]
            for j in range(m):
                sums[0, j], sums[1, j] = factor * (sums[0, j] + sums[1, j]), 0
            for i in range(start, ends[group]):
                factor = weights[i] * exp(margins[i] - top)
                for j in range(m):
                    sums[events[i], j] += factor * rows[i, j]
            for i in range(start, ends[group]):
                if events[i]:
                    factor = terms[0, term] * exp(2 * (top - terms[2, term]))
                    for j in range(m):
                        mean = factor * (sums[0, j] + (1 - terms[1, term]) * sums[1, j])
                        charges[group, 0, j] += mean
                        charges[group, 1, j] += (1 - terms[1, term]) * mean
                    term += 1
            start = ends[group]

        for group in range(count - 1, -1, -1):
            factor, top = exp(tops[group] - top), tops[group]
            for j in range(m):
                sums[2, j] *= factor
            for i in range(ends[group - 1] if group else 0, ends[group]):
                factor = weights[i] * exp(margins[i] - top)
                for j in range(m):
                    rows[i, j] *= expected[i]
                    rows[i, j] -= factor * (sums[2, j] + charges[group, events[i], j])
            for j in range(m):
                sums[2, j] += charges[group, 0, j]


def deviations(
    const double[:, ::1] columns, const Py_ssize_t[::1] order, const double[::1] shares,
    const double[::1] factors
):
    """Along each column, taken in `order`: an entry less the running mean so far, times its factor.

    Each entry then joins the mean with its share of the weight. Any entries beyond the order's are zero.
    """
    cdef Py_ssize_t block, first, i, j, count = columns.shape[0]
    result = np.zeros((count, columns.shape[1]))
    cdef double[:, ::1] out = result
    cdef double means[TOGETHER]
    cdef double deviation
    with nogil:
        for block in range((count + TOGETHER - 1) // TOGETHER):
            first = block * TOGETHER
            for j in range(TOGETHER):
                means[j] = 0
            for i in range(order.shape[0]):
                for j in range(min(count - first, <Py_ssize_t>TOGETHER)):
                    deviation = columns[first + j, order[i]] - means[j]
                    out[first + j, i] = factors[i] * deviation
                    means[j] += shares[i] * deviation
    return result
