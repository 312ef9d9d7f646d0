"""The Prox interface, and the bridge that lets the kernels call one written in Python."""

from libc.string cimport memcpy

import numpy as np

from compopt._members import overrides
from compopt._memory import as_floats
from compopt.errors import check_number

compopt_prox_abi_1 = 1
#: The function behind `+`. It needs the subclasses, so its module puts it here.
ADD = []


cdef class Prox:
    """Prox()\n--\n
    A closed function R, which is convex unless it says otherwise, with its proximal operator.

    Override `__call__`, and either `prox` in Python or `apply` in Cython. The rest is optional.
    A point has shape (d,), or (d, k) under a loss with k outputs.

    Attributes
    ----------
    convex : bool
        False if R is not convex. `prox` must still return a global minimiser, for every step.
    scalable : bool
        Whether `prox` also takes one step per feature. That lets solvers cope with columns of very
        different sizes.
    strong_convexity : float
        A lower bound on the strong convexity of R.
    """

    convex = True
    scalable = False
    strong_convexity = 0.0
    #: Whether it has no exact prox, and must be taken term by term.
    _is_split = False

    def __call__(self, x):
        """Compute R(x).

        Parameters
        ----------
        x : ndarray of shape (d,) or (d, k)

        Returns
        -------
        float
            It is inf outside the domain.
        """
        raise NotImplementedError(f"{type(self).__name__} does not define __call__, the value of R")

    def prox(self, z, step):
        """Find the minimiser over x of step·R(x) + ‖x - z‖²/2.

        Parameters
        ----------
        z : ndarray of shape (d,) or (d, k)
        step : float or ndarray of shape (d,)
            One per feature is allowed only if the prox is `scalable`.

        Returns
        -------
        ndarray
            A new array, in the shape of z.
        """
        out = np.array(z, dtype=np.float64, order="C")
        if out.ndim not in (1, 2) or out.size == 0:
            raise ValueError(f"z must be a non-empty vector or matrix, but has shape {out.shape}")
        self.check_shape(out.shape)
        cdef double[:, ::1] point = out.reshape(len(out), -1)
        cdef Py_ssize_t d = point.shape[0], k = point.shape[1]
        cdef double[::1] work = np.empty(self.work_size(d, k) + 1)
        if np.ndim(step) == 0:
            self._check(self.apply(&point[0, 0], d, k, check_number("step", step), &work[0]))
            return out
        if not self.scalable:
            raise TypeError(f"{type(self).__name__} takes one step, not one a feature")
        steps = as_floats(step)
        if steps.shape != (d,) or not 0 < steps.min() <= steps.max() < np.inf:
            raise ValueError(f"step must be a number, or {d} positive finite numbers")
        cdef const double[::1] view = steps
        self._check(self.apply_scaled(&point[0, 0], d, k, &view[0], &work[0]))
        return out

    def __add__(self, other):
        """The sum of two penalties. It has an exact prox where one is known."""
        return ADD[0]([self, other]) if isinstance(other, Prox) else NotImplemented

    def __radd__(self, other):
        """So that `sum` takes a list of them."""
        return self if type(other) is int and other == 0 else NotImplemented

    def check_shape(self, shape):
        """Raise ValueError if R is not defined on points of this shape.

        Parameters
        ----------
        shape : tuple of int
        """

    def work_size(self, d, k):
        """Say how much scratch space the compiled `apply` and `apply_scaled` need.

        Parameters
        ----------
        d, k : int
            The shape of a point. k is 1 for a vector.

        Returns
        -------
        int
            The number of doubles.
        """
        return 0

    def conjugate(self, v):
        """Compute R*(v) = sup_x v·x - R(x), or any upper bound on it.

        Parameters
        ----------
        v : ndarray
            A dual point, in the shape of x.

        Returns
        -------
        float
            The default, inf, gives no duality gap.
        """
        return np.inf

    def dual_scale(self, v):
        """Find how far a dual point must shrink for its conjugate to be small.

        Parameters
        ----------
        v : ndarray
            A dual point, in the shape of x.

        Returns
        -------
        float
            A t in [0, 1], as large as can be, at which R*(t v) is small. For a norm it is 1 over the dual
            norm of v, or 1.
        """
        return 1.0

    def catch_up(self, steps):
        """Make the lazy form, with which a step on sparse data touches only its batch's features.

        Parameters
        ----------
        steps : float or ndarray of shape (d,)
            One step size, or one per feature.

        Returns
        -------
        CatchUp or None
            The compiled class of base.pxd. None, the default, if there is no such form.
        """
        return None

    def entry_scores(self, gradient):
        """Rank the features for a working set. A prox that does so must define `restrict` too.

        Parameters
        ----------
        gradient : ndarray
            That of f, in the shape of x.

        Returns
        -------
        ndarray of shape (d,) or None
            A score is above 1 where this gradient would move the feature off zero. None, the default,
            means that solutions are not sparse.
        """
        return None

    def restrict(self, features):
        """Make R as a function of some features alone, with the others at zero.

        Parameters
        ----------
        features : ndarray of int
            In rising order.

        Returns
        -------
        Prox
        """
        raise NotImplementedError(f"{type(self).__name__} defines entry_scores but not restrict")

    def scaled(self, factor):
        """The same penalty with every strength multiplied by a factor, for paths. Constraints stay.

        Parameters
        ----------
        factor : float
            Non-negative.

        Returns
        -------
        Prox or None
            factor·R, if R is convex. None, the default, if there is no cheap way. A bundled penalty
            gives None for a subclass that may be another function.
        """
        return None

    def separable_form(self, shape):
        """R's formula, if it is an elastic net within bounds, for solvers that treat each entry alone.

        Parameters
        ----------
        shape : tuple of int
            That of x.

        Returns
        -------
        SeparableForm or None
            None, the default, if it is not.
        """
        return None

    def scalar_step(self, z, step, feature):
        """The prox of one entry, for an R that is a sum over the entries. With it, "coordinate" takes R.

        Parameters
        ----------
        z, step : float
        feature : int
            The entry's row of x.

        Returns
        -------
        float or None
            None, the default, if R has no such step.
        """
        return None

    def tangent(self, x):
        """For a sum of concave functions of |x|: the weights of the lasso that touches it from above at x.

        With it, every solver that takes a lasso takes R.

        Parameters
        ----------
        x : ndarray of shape (d,) or (d, k)

        Returns
        -------
        ndarray or None
            R's slope in each |x|, in the shape of x. None, the default, if R is no such sum.
        """
        return None

    def _block_form(self, shape):
        """R's formula as a `BlockForm`, if it has one."""
        return None

    def _sorted_form(self):
        """The strengths on the sorted sizes of the entries, if R is SLOPE."""
        return None

    @property
    def _is_as_stated(self):
        """A subclass with a value or a prox of its own may be another function."""
        return not overrides(self, "prox", "__call__")

    def __repr__(self):
        return f"{type(self).__name__}()"

    def _for_kernels(self, shape):
        """What one kernel call should use: this object, or a bridge to its Python method."""
        return self if self._compiled else _Interpreted(self, shape)

    @property
    def _compiled(self):
        return type(self).prox is Prox.prox

    cdef int apply(self, double* z, Py_ssize_t d, Py_ssize_t k, double step, double* work) noexcept nogil:
        return -1

    cdef int apply_scaled(
        self, double* z, Py_ssize_t d, Py_ssize_t k, const double* steps, double* work
    ) noexcept nogil:
        return -1

    cdef int _check(self, int status) except -1:
        if status:
            raise RuntimeError(f"{type(self).__name__} failed, or does not define prox")
        return 0


cdef class CatchUp:
    cdef void advance(
        self, double* state, double* totals, const Py_ssize_t* features, Py_ssize_t count, Py_ssize_t k,
        double now
    ) noexcept nogil:
        pass


cdef class _Interpreted(Prox):
    """Calls a Python `prox` method for one kernel call, and keeps what it raises."""

    cdef object inner, shape, error

    def __init__(self, inner, shape):
        self.inner, self.shape = inner, shape

    cdef int call(self, double* z, Py_ssize_t d, Py_ssize_t k, double step, const double* steps) noexcept:
        cdef const double[::1] flat
        try:
            point = np.array(<double[:d * k]>z).reshape(self.shape)
            result = self.inner.prox(point, step if steps == NULL else np.array(<double[:d]><double*>steps))
            if np.shape(result) != self.shape:
                raise ValueError(f"{self.inner!r}.prox returned shape {np.shape(result)}, not {self.shape}")
            flat = as_floats(result).ravel()
            memcpy(z, &flat[0], d * k * sizeof(double))
            return 0
        except BaseException as error:
            self.error = error
            return -1

    cdef int apply(self, double* z, Py_ssize_t d, Py_ssize_t k, double step, double* work) noexcept nogil:
        with gil:
            return self.call(z, d, k, step, NULL)

    cdef int apply_scaled(
        self, double* z, Py_ssize_t d, Py_ssize_t k, const double* steps, double* work
    ) noexcept nogil:
        with gil:
            return self.call(z, d, k, 0, steps)

    cdef int _check(self, int status) except -1:
        if self.error is not None:
            raise self.error
        return Prox._check(self, status)
