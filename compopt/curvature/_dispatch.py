"""Which `Curvature` goes with which kind of problem."""

import functools

from compopt.curvature._base import Curvature
from compopt.curvature._declared import DeclaredCurvature
from compopt.curvature._general import DifferenceCurvature
from compopt.curvature._linear import LinearCurvature
from compopt.problem import LinearProblem, Problem


@functools.singledispatch
def curvature_of(problem: Problem) -> Curvature:
    return (DeclaredCurvature if "hessian" in problem.abilities else DifferenceCurvature)(problem)


curvature_of.register(LinearProblem, LinearCurvature)
