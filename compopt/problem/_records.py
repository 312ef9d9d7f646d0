"""The values that pass between a solver and a problem."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal, TypeAlias

from compopt._kernels.sampling import RowLaw
from compopt.problem._metric import DiagonalMetric, Metric
from compopt.typing import Floats

#: How the gradient is estimated from a batch A:
#: "svrg" is g + mean_A(∇f_i(y) - ∇f_i(x)); "saga" also moves g and the snapshot's derivatives, in place,
#: to the rows that it has seen; "sgd" is mean_A ∇f_i(y).
Estimator: TypeAlias = Literal["svrg", "saga", "sgd"]


@dataclass(frozen=True)
class Snapshot:
    """A point, with what a pass over the data says about it. Do not modify its arrays.

    Attributes
    ----------
    point : ndarray
        Flat: the coefficients in C order, then the intercepts if there are any.
    value : float
        f, the mean of the f_i.
    objective : float
        P = f + R.
    gradient : ndarray
        ∇f, laid out like `point`.
    derivatives, curvatures : ndarray or None
        Of a linear model: each row's loss derivatives, as n × k, and its second derivative.
    dual : ndarray or None
        A solver of a linear model may put a dual point here, laid out like `derivatives`. The certificate
        checks it and keeps the better bound, so a poor one costs a pass and misleads no one.
    margin_error : float
        How far rounding in a linear model's margins may have moved `value`.
    """

    point: Floats
    value: float
    objective: float
    gradient: Floats
    derivatives: Floats | None = None
    curvatures: Floats | None = None
    dual: Floats | None = None
    margin_error: float = 0.0


@dataclass(frozen=True)
class Plan:
    """The settings of an inner loop.

    Attributes
    ----------
    step_size : float
        h. It holds only together with `law` and `metric`.
    batch_size, inner_steps : int
        b and m.
    law : RowLaw or None
        The sampling distribution, by which rows are drawn and reweighted. With None it is uniform, and a
        batch holds no row twice.
    metric : Metric
        The norm in which steps are taken.
    stratified : bool
        Whether the batches of one loop are drawn together, so that each row comes up about as often as
        its chance says. Otherwise they are independent.
    taper : tuple of float
        The multiples of `step_size` for the first and the last of a linear model's `inner_steps`. Any
        other loop may ignore it.
    """

    step_size: float
    batch_size: int = 1
    inner_steps: int = 1
    law: RowLaw | None = None
    metric: Metric = DiagonalMetric()  # noqa: RUF009  (it is immutable)
    stratified: bool = False
    taper: tuple[float, float] = (1.0, 1.0)


@dataclass(frozen=True)
class MarginForm:
    """An f that depends on x only through the margins X x, but is no sum over the rows.

    Attributes
    ----------
    data : LinearProblem
        It holds X, with no intercept. Its loss and its prox are not used.
    evaluate : callable
        Takes the n margins, and returns f, its n derivatives in them, and a root of its Hessian H in them.
        The root is a function that turns a dense n × m matrix A into B, of the same shape and in Fortran
        order, such that BᵀB is AᵀHA or near it. It must treat each column alone.
    """

    data: Any
    evaluate: Callable[[Floats], tuple[float, Floats, Callable[[Floats], Floats]]]
