"""Block steps under a group lasso or a sparse group lasso."""

from libc.math cimport INFINITY, fabs, sqrt
from scipy.linalg.cython_lapack cimport dsyev

from compopt.newton._sweeps cimport Sweeps
from compopt._vectors cimport axpy, dot, soft

import numpy as np

cdef enum:
    # A block's own Hessian is kept up to this size, beyond which it costs more than many sweeps.
    LARGEST = 128
    # Proximal gradient steps on a kept Hessian, for a block with no closed form.
    INNER_STEPS = 20
    # Bounds on loops that end far sooner unless a number is not finite.
    NEWTON_STEPS = 100
    DOUBLINGS = 60
# Eigenvalues below this share of the largest are rounding. Raising them only shortens a step.
cdef double RESOLVED = 1e-14
# The inner steps end when one is this share of the first, in squared length.
cdef double SETTLED = 1e-4
# A proximal step descends while H is below twice its metric.
cdef double DESCENDS = 1.5
# After a Newton step of this relative size, the error is about its square.
cdef double CONVERGED = 1e-8
# Rough multiply-adds, per size³ of an eigendecomposition and per size² of a step.
cdef double EIGEN_COST = 30, STEP_COST = 10

cdef enum:  # the columns of `terms`
    STRENGTH, L1, L2, LOWER

cdef enum:  # the forms of a kept Hessian
    ENTRIES = 1
    SPECTRUM = 2


cdef class BlockSweeps(Sweeps):
    """Block b is `point[starts[b]:starts[b + 1]]`.

    It bears strength ‖x‖ + l1 ‖x‖₁ + l2 ‖x‖²/2 for x >= lower, which is 0 or -inf. `terms` has a row of these
    four numbers for each block.
    """

    cdef readonly const Py_ssize_t[::1] starts
    cdef readonly const double[:, ::1] terms
    cdef const Py_ssize_t[::1] variables, offsets
    cdef double[::1] hessians, stretches, slopes, new, pulls, curvatures, change, bent
    cdef unsigned char[::1] forms

    def __init__(self, point, starts, terms):
        super().__init__(point)
        self.starts, self.terms, self.variables = starts, terms, np.arange(len(point), dtype=np.intp)
        sizes = np.diff(starts)
        work = np.empty((6, sizes.max()))
        self.slopes, self.new, self.pulls, self.curvatures, self.change, self.bent = work
        self.stretches = np.ones(len(terms))
        self.offsets = np.append(0, np.cumsum(np.where(sizes > LARGEST, 0, sizes * (sizes + 1))))

    def use(self, model, dict cache):
        Sweeps.use(self, model, cache)
        count = self.terms.shape[0]
        self.hessians = extended(cache, "block Hessians", self.offsets[count] + 1, np.float64)
        self.forms = extended(cache, "their forms", count, np.uint8)

    cdef double sweep(self, bint everything) noexcept nogil:
        cdef Py_ssize_t b, i, first, size
        cdef double* x
        cdef double violation, pull, squares, largest = 0, norm = 0, strong_gap = 0
        for b in range(self.terms.shape[0]):
            first, size = self.starts[b], self.starts[b + 1] - self.starts[b]
            x = &self.x[first]
            squares = dot(x, x, size)
            if squares == 0 and not everything:
                continue
            pull = 0
            self.model.block_slopes(first, size, &self.slopes[0])
            for i in range(size):
                self.new[i] = x[i]
                pull += max(soft(-self.slopes[i], self.terms[b, L1]), self.terms[b, LOWER]) ** 2
            if squares == 0 and sqrt(pull) <= self.terms[b, STRENGTH]:
                continue
            if size <= LARGEST and self.terms[b, L1] == 0 and self.terms[b, LOWER] < 0:
                violation = self.exact_step(b, first, size)
            else:
                violation = self.proximal_steps(b, first, size)
            for i in range(size):
                self.change[i], x[i] = self.new[i] - x[i], self.new[i]
            self.model.upcoming = first + size
            while not everything and self.model.upcoming < self.size and self.x[self.model.upcoming] == 0:
                self.model.upcoming += 1
            self.model.block_move(first, size, &self.change[0])
            largest, norm = max(largest, violation), norm + sqrt(max(squares, dot(x, x, size)))
            if violation:
                strong_gap += violation ** 2 / (2 * self.terms[b, L2]) if self.terms[b, L2] else INFINITY
        return min(largest * norm, strong_gap)

    cdef double* hessian(self, Py_ssize_t b, Py_ssize_t first, int size, int form) noexcept nogil:
        """A block's ENTRIES, or its SPECTRUM: the eigenvectors as rows, and then the eigenvalues."""
        cdef double* matrix = &self.hessians[self.offsets[b]]
        cdef double* values = matrix + size * size
        cdef double work[3 * LARGEST]
        cdef double one = 1
        cdef int i, j, failed, work_size = 3 * LARGEST
        if self.forms[b] == form:
            return matrix
        self.forms[b] = form
        for i in range(size):
            self.model.product(
                &self.variables[first + i], &one, 1, &self.variables[first], i + 1, matrix + i * size
            )
            for j in range(i + 1):
                if self.model.diagonal[first + i] == 0 or self.model.diagonal[first + j] == 0:
                    matrix[i * size + j] = 0
                matrix[j * size + i] = matrix[i * size + j]
        if form == SPECTRUM:
            dsyev(b"V", b"U", &size, matrix, &size, values, work, &work_size, &failed)
            self.model.work += EIGEN_COST * size * size * size
            for i in range(size):
                values[i] = max(values[i], RESOLVED * values[size - 1])
        return matrix

    cdef double exact_step(self, Py_ssize_t b, Py_ssize_t first, Py_ssize_t size) noexcept nogil:
        """Put the block's minimiser in `new`, and return the size of the slope that this removes."""
        cdef const double* vectors = self.hessian(b, first, size, SPECTRUM)
        cdef const double* values = vectors + size * size
        cdef Py_ssize_t i
        cdef double violation = 0
        for i in range(size):
            self.change[i] = dot(vectors + i * size, &self.x[first], size)
            self.pulls[i] = values[i] * self.change[i] - dot(vectors + i * size, &self.slopes[0], size)
            self.curvatures[i], self.new[i] = values[i] + self.terms[b, L2], 0
        shrink(&self.pulls[0], &self.curvatures[0], self.terms[b, STRENGTH], size)
        for i in range(size):
            axpy(self.pulls[i], vectors + i * size, &self.new[0], size)
            violation += (self.curvatures[i] * (self.pulls[i] - self.change[i])) ** 2
        self.model.work += STEP_COST * size * size
        return sqrt(violation)

    cdef double proximal_steps(self, Py_ssize_t b, Py_ssize_t first, Py_ssize_t size) noexcept nogil:
        """Likewise, but by steps in the metric of H's diagonal, which is stretched until it bounds H."""
        cdef const double* matrix = self.hessian(b, first, size, ENTRIES) if size <= LARGEST else NULL
        cdef const double* diagonal = &self.model.diagonal[first]
        cdef const Py_ssize_t* members = &self.variables[first]
        cdef Py_ssize_t i, steps = 0, doublings = 0
        cdef double metric, length, initial = 0, violation = 0
        while steps < (INNER_STEPS if matrix else 1) and doublings < DOUBLINGS:
            for i in range(size):
                metric = self.stretches[b] * diagonal[i]
                self.pulls[i] = soft(metric * self.new[i] - self.slopes[i], self.terms[b, L1])
                self.pulls[i] = max(self.pulls[i], self.terms[b, LOWER]) if metric else 0
                self.curvatures[i] = metric + self.terms[b, L2]
            shrink(&self.pulls[0], &self.curvatures[0], self.terms[b, STRENGTH], size)
            length = 0
            for i in range(size):
                self.change[i] = self.pulls[i] - self.new[i]
                length += self.stretches[b] * diagonal[i] * self.change[i] ** 2
            if matrix:
                for i in range(size):
                    self.bent[i] = dot(matrix + i * size, &self.change[0], size)
                self.model.work += STEP_COST * size * size
            else:
                self.model.product(members, &self.change[0], size, members, size, &self.bent[0])
            if length and dot(&self.bent[0], &self.change[0], size) > DESCENDS * length:
                self.stretches[b] *= 2
                doublings += 1
                continue
            for i in range(size):
                self.new[i], self.slopes[i] = self.pulls[i], self.slopes[i] + self.bent[i]
                violation += 0 if steps else (self.curvatures[i] * self.change[i]) ** 2
            steps, initial = steps + 1, max(initial, length)
            if length <= SETTLED * initial:
                break
        return sqrt(violation)

    cdef double penalty_change(self, const double* trial) noexcept nogil:
        cdef Py_ssize_t b, v
        cdef double old, new, squares, change = 0
        for b in range(self.terms.shape[0]):
            old = new = squares = 0
            for v in range(self.starts[b], self.starts[b + 1]):
                if not trial[v] >= self.terms[b, LOWER]:
                    return INFINITY
                old, new = old + self.x[v] * self.x[v], new + trial[v] * trial[v]
                squares += (trial[v] - self.x[v]) * (trial[v] + self.x[v])
                change += self.terms[b, L1] * (fabs(trial[v]) - fabs(self.x[v]))
            if squares:
                change += squares * self.terms[b, STRENGTH] / (sqrt(old) + sqrt(new))
                change += squares * self.terms[b, L2] / 2
        return change


cdef extended(dict cache, str key, Py_ssize_t size, dtype):
    old = cache.get(key, ())
    if len(old) < size:
        cache[key] = np.zeros(size, dtype=dtype)
        cache[key][:len(old)] = old
    return cache[key]


cdef void shrink(double* v, const double* curvatures, double strength, Py_ssize_t size) noexcept nogil:
    """Replace v by the minimiser of Σ (curvatures x²/2 - v x) + strength ‖x‖.

    Its norm h solves S(h) = Σ v² / (curvatures h + strength)² = 1. Newton's method climbs to it on S^(-1/2),
    which is concave.
    """
    cdef Py_ssize_t i, _step
    cdef double h, total, rate, term, inverse, move, steepest = 0
    for i in range(size):
        steepest = max(steepest, curvatures[i])
    h = (sqrt(dot(v, v, size)) - strength) / steepest if steepest else 0
    for _step in range(NEWTON_STEPS if h > 0 and strength else 0):
        total = rate = 0
        for i in range(size):
            inverse = 1 / (curvatures[i] * h + strength)
            term = (v[i] * inverse) ** 2
            total, rate = total + term, rate + term * curvatures[i] * inverse
        move = total * (sqrt(total) - 1) / rate
        h += max(move, 0.0)
        if not move > CONVERGED * h:
            break
    for i in range(size):
        v[i] = h * v[i] / (curvatures[i] * h + strength) if h > 0 and v[i] else 0
