"""What the tuning and the certificate may ask about a problem's curvature, and about what things cost."""

import functools

from compopt._geometry.base import Geometry
from compopt._geometry.general import CompiledGeometry, DifferenceGeometry
from compopt._geometry.linear import LinearGeometry
from compopt.problem import LinearProblem, Problem
from compopt.problem._finite_sum import CompiledFiniteSumProblem

__all__ = ["Geometry", "geometry_of"]


@functools.singledispatch
def geometry_of(problem: Problem) -> Geometry:
    return DifferenceGeometry(problem)


geometry_of.register(LinearProblem, LinearGeometry)
geometry_of.register(CompiledFiniteSumProblem, CompiledGeometry)
