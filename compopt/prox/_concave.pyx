"""The folded concave penalties, which select features as the lasso does but leave large ones unshrunk.

In units of the strength, the derivative in |x| is 1 up to a knee, and falls straight to 0 at gamma.
The knee is 0 for MCP and 1 for SCAD.
"""

from libc.math cimport copysign, fabs, sqrt

from compopt.prox.base cimport Prox

import numpy as np

from compopt.errors import check_number
from compopt.prox._norm import as_matrix


cdef struct Shape:
    double strength, knee, gamma


cdef inline double threshold(double z, double step, Shape p) noexcept nogil:
    """The global minimiser of step R(x) + (x - z)²/2. Of two, the one nearer to zero."""
    cdef double size = fabs(z), width = p.gamma - p.knee, height = p.gamma + p.knee
    cdef double jump, shrunk = max(size - step * p.strength, 0.0)
    if step < width:  # the problem is convex, and its minimiser is continuous in z
        shrunk = max(shrunk, size - step / (width - step) * max(p.gamma * p.strength - size, 0.0))
    else:  # soft thresholding or z itself, by which side of a tie z is on
        jump = (height + step) / 2 if step < height else sqrt(step * height)
        shrunk = size if size > jump * p.strength else shrunk
    return copysign(shrunk, z) + 0.0  # no negative zeros


cdef class _FoldedConcave(Prox):
    cdef readonly double strength, gamma
    cdef double knee

    convex = False
    scalable = True

    def __init__(self, strength, gamma, knee):
        self.strength, self.gamma = check_number("strength", strength), check_number("gamma", gamma)
        self.knee = knee
        # Only then is the prox of a unit step, which is a standardised column's, continuous.
        if self.gamma <= knee + 1:
            raise ValueError(f"gamma must be above {knee + 1} for {type(self).__name__}, not {gamma}")

    def __call__(self, x):
        sizes = np.minimum(np.abs(as_matrix(self, x)), self.gamma * self.strength)
        beyond = np.maximum(sizes - self.knee * self.strength, 0)
        return float((self.strength * sizes - beyond * beyond / (2 * (self.gamma - self.knee))).sum())

    def derivative(self, x):
        """The derivative of the penalty in |x|, entry by entry.

        The lasso with these weights, plus a constant, lies above the penalty and touches it at x.

        Parameters
        ----------
        x : array_like

        Returns
        -------
        ndarray
            In the shape of x. It is `strength` at zero, and zero from `gamma * strength` on.
        """
        return np.clip((self.gamma * self.strength - np.abs(x)) / (self.gamma - self.knee), 0, self.strength)

    def tangent(self, x):
        return np.abs(self.derivative(np.abs(x)))

    def entry_scores(self, gradient):
        return np.abs(as_matrix(self, gradient)).max(axis=1) / self.strength if self.strength else None

    def restrict(self, features):
        return self

    def scaled(self, factor):
        factor = check_number("factor", factor)
        kind = SCAD if self.knee else MCP
        return kind(factor * self.strength, self.gamma) if self._is_as_stated else None

    def __repr__(self):
        return f"{type(self).__name__}(strength={self.strength!r}, gamma={self.gamma!r})"

    cdef int apply(self, double* z, Py_ssize_t d, Py_ssize_t k, double step, double* work) noexcept nogil:
        cdef Shape shape = Shape(self.strength, self.knee, self.gamma)
        cdef Py_ssize_t i
        for i in range(d * k):
            z[i] = threshold(z[i], step, shape)
        return 0

    cdef int apply_scaled(
        self, double* z, Py_ssize_t d, Py_ssize_t k, const double* steps, double* work
    ) noexcept nogil:
        cdef Shape shape = Shape(self.strength, self.knee, self.gamma)
        cdef Py_ssize_t i, j
        for j in range(d):
            for i in range(j * k, j * k + k):
                z[i] = threshold(z[i], steps[j], shape)
        return 0


cdef class MCP(_FoldedConcave):
    """MCP(strength, gamma=3.0)\n--\n
    The minimax concave penalty of Zhang (2010). It is not convex.

    Each entry costs strength |x| - x²/(2 gamma) up to |x| = gamma strength, and no more beyond.

    Parameters
    ----------
    strength : float
    gamma : float, default 3.0
        Above 1. The larger it is, the nearer the penalty is to the lasso.

    Examples
    --------
    >>> MCP(1.0, gamma=3.0).prox([0.5, 2.0, 4.0], 1.0)
    array([0. , 1.5, 4. ])
    """

    def __init__(self, strength, gamma=3.0):
        super().__init__(strength, gamma, 0)


cdef class SCAD(_FoldedConcave):
    """SCAD(strength, gamma=3.7)\n--\n
    The smoothly clipped absolute deviation of Fan and Li (2001). It is not convex.

    Each entry costs strength |x| up to |x| = strength. A parabola then levels it off at gamma strength.

    Parameters
    ----------
    strength : float
    gamma : float, default 3.7
        Above 2. The larger it is, the nearer the penalty is to the lasso.

    Examples
    --------
    >>> SCAD(1.0).prox([0.5, 1.5, 4.0], 1.0)
    array([0. , 0.5, 4. ])
    """

    def __init__(self, strength, gamma=3.7):
        super().__init__(strength, gamma, 1)
