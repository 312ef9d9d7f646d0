"""The Loss interface, and the bridge that lets the kernels call one written in Python."""

from libc.math cimport fabs
from libc.stdlib cimport free, malloc
from libc.string cimport memcpy

import numpy as np

from compopt._members import overrides
from compopt._memory import as_floats

compopt_loss_abi_1 = 1

cdef double SUM_ROUNDING = 1e-15  # the relative error of a sum of a few terms, each good to its last digit


cdef class Loss:
    """Loss()\n--\n
    A convex function loss(z, y) of a margin z and a target y, which is smooth unless it says otherwise.

    In Python, override `value` and `derivative`; in Cython, `fill_values` and `fill_derivatives`.
    The rest is optional. `z` has shape (n,), or (n, k) for a loss with k outputs.

    Attributes
    ----------
    smooth : bool
        False if the loss has a kink. `derivative` is then a subgradient, and only some solvers can take
        it.
    smoothness : float or None
        The Lipschitz constant of the derivative in z, or None if there is none.
    """

    smooth = True
    smoothness = None

    def encode(self, y):
        """Check the caller's targets, and turn them into numbers.

        Parameters
        ----------
        y : ndarray of shape (n,)
            Targets or labels.

        Returns
        -------
        targets : ndarray
            What the other methods get as y.
        classes : ndarray or None
            The sorted labels, under a classification loss.
        """
        if y.dtype.kind in "USmMc":
            advice = ". For labels use loss='logistic' or loss='multinomial'" if y.dtype.kind in "US" else ""
            raise TypeError(f"y must hold real numbers for {self!r}, not {y.dtype}{advice}")
        try:
            return y.astype(np.float64, copy=False), None
        except (TypeError, ValueError) as error:
            raise TypeError(f"y must hold real numbers for {self!r}: {error}") from None

    def n_outputs(self, classes):
        """Count the margins per row.

        Parameters
        ----------
        classes : ndarray or None
            From `encode`.

        Returns
        -------
        int
            k.
        """
        return 1

    def value(self, z, y):
        """Compute the loss of each row.

        Parameters
        ----------
        z : ndarray of shape (n,) or (n, k)
            The margins.
        y : ndarray of shape (n,)
            The targets, as `encode` gives them.

        Returns
        -------
        ndarray of shape (n,)
        """
        cdef const double[:, ::1] margins
        cdef const double[::1] targets
        margins, targets = self._as_batch(z, y)
        out = np.empty(margins.shape[0])
        cdef double[::1] view = out
        if out.size:
            self._check(self.fill_values(&margins[0, 0], &targets[0], &view[0], len(view), margins.shape[1]))
        return out

    def derivative(self, z, y):
        """Compute the derivative in z.

        Parameters
        ----------
        z : ndarray of shape (n,) or (n, k)
            The margins.
        y : ndarray of shape (n,)
            The targets, as `encode` gives them.

        Returns
        -------
        ndarray
            In the shape of z.
        """
        cdef const double[:, ::1] margins
        cdef const double[::1] targets
        margins, targets = self._as_batch(z, y)
        out = np.empty((margins.shape[0], margins.shape[1]))
        cdef double[:, ::1] view = out
        if out.size:
            self._check(
                self.fill_derivatives(&margins[0, 0], &targets[0], &view[0, 0], len(view), view.shape[1])
            )
        return out.reshape(np.shape(z))

    def curvature(self, z, y):
        """Compute each row's second derivative. Unless it is overridden, it uses finite differences.

        Parameters
        ----------
        z : ndarray of shape (n,) or (n, k)
            The margins.
        y : ndarray of shape (n,)
            The targets, as `encode` gives them.

        Returns
        -------
        ndarray of shape (n,)
            With several outputs, a bound on the norm of the row's Hessian.
        """
        cdef const double[:, ::1] margins, slopes
        cdef const double[::1] targets
        margins, targets = self._as_batch(z, y)
        slopes, _ = self._as_batch(self.derivative(z, y), y)
        out = np.empty(margins.shape[0])
        cdef double[::1] view = out
        if not out.size:
            return out
        cdef Loss loss = self if _is_compiled(self, "derivative") else _Interpreted(self, False)
        loss._check(
            loss.fill_curvatures(
                &margins[0, 0], &targets[0], &slopes[0, 0], &view[0], len(view), margins.shape[1]
            )
        )
        return out

    def conjugate(self, s, y):
        """sup_z s·z - loss(z, y) for each row, or None if it is not known.

        With it, there is a duality gap under norm penalties and with an intercept.

        Parameters
        ----------
        s : ndarray
            A dual point, in the shape of the margins.
        y : ndarray of shape (n,)
            The targets, as `encode` gives them.

        Returns
        -------
        ndarray of shape (n,) or None
        """
        return None

    def conjugate_form(self):
        """The conjugate's formula, if it is a parabola on an interval, as for least squares or a hinge.

        With it, a dual step has a closed form, and least squares takes its own quick route.

        Returns
        -------
        ConjugateForm or None
            None, the default, if it is not. A bundled loss gives None for a subclass with its own values.
        """
        return None if overrides(self, "value", "derivative") else self._form()

    def _form(self):
        return None

    def separates(self, z, y):
        """Whether stretching these margins drives the loss to an infimum that it never reaches.

        Parameters
        ----------
        z : ndarray of shape (n,) or (n, k)
            The margins.
        y : ndarray of shape (n,)
            The targets, as `encode` gives them.

        Returns
        -------
        bool
        """
        return False

    def advances(self, z, y):
        """How fast each margin of a direction carries its row toward an infimum that it never reaches.

        With it, a problem that has no minimiser is found out even if only some rows are separable.

        Parameters
        ----------
        z : ndarray
            The change in the margins along the direction.
        y : ndarray

        Returns
        -------
        ndarray or None
            In the shape of z. It is positive where the loss falls for ever, zero where it stays as it is,
            and negative where it rises in the end. None, the default, if the loss has no such infimum.
        """
        return None

    def duality_gap(self, z, y, s):
        """loss(z, y) + conjugate(s, y) - s·z for each row, rounded up.

        Override it if its terms can be far larger than their sum, as under a large offset in y.

        Parameters
        ----------
        z : ndarray of shape (n,) or (n, k)
            The margins.
        y : ndarray of shape (n,)
            The targets, as `encode` gives them.
        s : ndarray
            A dual point, in the shape of the margins.

        Returns
        -------
        ndarray of shape (n,)
        """
        value, conjugate = self.value(z, y), self.conjugate(s, y)
        products = np.multiply(s, z).reshape(len(value), -1)
        sizes = np.abs(value) + np.abs(conjugate) + np.abs(products).sum(axis=1)
        return value + conjugate - products.sum(axis=1) + SUM_ROUNDING * sizes

    def probabilities(self, z):
        """Turn margins into the probabilities of the classes.

        Parameters
        ----------
        z : ndarray of shape (n,) or (n, k)
            The margins.

        Returns
        -------
        ndarray of shape (n, classes) or None
            None if the loss stands for no probabilities.
        """
        return None

    def predict(self, z):
        """Turn margins into predictions.

        Parameters
        ----------
        z : ndarray of shape (n,) or (n, k)
            The margins.

        Returns
        -------
        ndarray
            Targets, as `encode` would give them.
        """
        return np.asarray(z)

    def __repr__(self):
        return f"{type(self).__name__}()"

    def _as_batch(self, z, y):
        """Contiguous margins and targets that the compiled methods can safely read."""
        margins = as_floats(z)
        targets = as_floats(y)
        if margins.ndim > 2 or targets.shape != margins.shape[:1]:
            raise ValueError(f"z of shape {margins.shape} does not go with y of shape {targets.shape}")
        if margins.ndim == 1:
            margins = margins[:, None]
        width = margins.shape[1]
        if self.n_outputs(np.arange(max(width, 2))) != width:
            raise ValueError(f"{self!r} does not take z of shape {np.shape(z)}: its width is wrong")
        return margins, targets

    def _for_kernels(self):
        """What one kernel call should use: this object, or a bridge to its Python methods."""
        return self if self._compiled else _Interpreted(self, not _is_compiled(self, "curvature"))

    @property
    def _compiled(self):
        return all([_is_compiled(self, name) for name in ("value", "derivative", "curvature")])

    cdef int fill_values(
        self, const double* z, const double* y, double* out, Py_ssize_t count, Py_ssize_t k
    ) noexcept nogil:
        return -1

    cdef int fill_derivatives(
        self, const double* z, const double* y, double* out, Py_ssize_t count, Py_ssize_t k
    ) noexcept nogil:
        return -1

    cdef int fill_curvatures(
        self, const double* z, const double* y, const double* derivatives, double* out,
        Py_ssize_t count, Py_ssize_t k
    ) noexcept nogil:
        # The trace of the Hessian, which bounds its norm, by forward differences.
        cdef double* moved = <double*>malloc((2 * count * k + 1) * sizeof(double))
        cdef double* slopes = moved + count * k
        cdef Py_ssize_t i, c, at
        cdef int status = 0
        if moved == NULL:
            return -1
        for i in range(count):
            out[i] = 0
        for c in range(k):
            memcpy(moved, z, count * k * sizeof(double))
            for i in range(count):
                at = i * k + c
                moved[at] += 1e-6 * (1 + fabs(z[at]))
            status = self.fill_derivatives(moved, y, slopes, count, k)
            if status:
                break
            for i in range(count):
                at = i * k + c
                out[i] += max((slopes[at] - derivatives[at]) / (moved[at] - z[at]), 0.0)
        free(moved)
        return status

    cdef int _check(self, int status) except -1:
        if status:
            raise RuntimeError(f"{type(self).__name__} failed, or does not define both value and derivative")
        return 0


cdef bint _is_compiled(Loss loss, str method):
    return getattr(type(loss), method) is getattr(Loss, method)


cdef class _Interpreted(Loss):
    """Calls a loss's Python methods for one kernel call, and keeps what they raise."""

    cdef object loss, error
    cdef bint has_curvature

    def __init__(self, loss, has_curvature):
        self.loss, self.has_curvature = loss, has_curvature

    cdef int call(
        self, str method, const double* z, const double* y, double* out, Py_ssize_t count, Py_ssize_t k
    ) noexcept:
        cdef const double[::1] flat
        try:
            # Copies, because the method may keep or change its arguments.
            margins = np.array(<double[:count * k]><double*>z).reshape([count, k] if k > 1 else [count])
            result = getattr(self.loss, method)(margins, np.array(<double[:count]><double*>y))
            shape = margins.shape if method == "derivative" else (count,)
            if np.shape(result) != shape:
                raise ValueError(f"{self.loss!r}.{method} returned shape {np.shape(result)}, not {shape}")
            flat = as_floats(result).ravel()
            memcpy(out, &flat[0], len(flat) * sizeof(double))
            return 0
        except BaseException as error:
            self.error = error
            return -1

    cdef int fill_values(
        self, const double* z, const double* y, double* out, Py_ssize_t count, Py_ssize_t k
    ) noexcept nogil:
        with gil:
            return self.call("value", z, y, out, count, k)

    cdef int fill_derivatives(
        self, const double* z, const double* y, double* out, Py_ssize_t count, Py_ssize_t k
    ) noexcept nogil:
        with gil:
            return self.call("derivative", z, y, out, count, k)

    cdef int fill_curvatures(
        self, const double* z, const double* y, const double* derivatives, double* out,
        Py_ssize_t count, Py_ssize_t k
    ) noexcept nogil:
        if not self.has_curvature:
            return Loss.fill_curvatures(self, z, y, derivatives, out, count, k)
        with gil:
            return self.call("curvature", z, y, out, count, k)

    cdef int _check(self, int status) except -1:
        if self.error is not None:
            raise self.error
        return Loss._check(self, status)
