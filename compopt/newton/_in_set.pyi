from collections.abc import Callable

from compopt.newton._hessians import Hessian
from compopt.newton._quadratic import Subproblem
from compopt.newton._working_set import FeatureSet, Point
from compopt.problem import DataTerm
from compopt.run import Run

class InSet:
    point: Point
    def __init__(
        self, term: DataTerm, space: FeatureSet, point: Point, gradient: Point | None, run: Run
    ) -> None: ...
    def descend(
        self, subproblem: Subproblem, target: float, rough: bool, forecast: Callable[[], Point | None]
    ) -> None: ...

class LeastSquares:
    point: Point
    def __init__(
        self, term: DataTerm, space: FeatureSet, point: Point, gradient: Point | None, run: Run
    ) -> None: ...
    def descend(
        self, subproblem: Subproblem, target: float, rough: bool, forecast: Callable[[], Point | None]
    ) -> None: ...

def least_squares_hessian(term: DataTerm, space: FeatureSet) -> Hessian: ...
