"""The values that pass between a solver and a problem."""

from dataclasses import dataclass
from typing import Literal, TypeAlias

from compopt._kernels.sampling import RowLaw
from compopt.problem._metric import DiagonalMetric, Metric
from compopt.typing import Floats

#: How the gradient is estimated from a batch A:
#: "svrg" is g + mean_A(∇f_i(y) - ∇f_i(x)); "saga" also moves g and the snapshot's derivatives, in place,
#: to the rows that it has seen; "sgd" is mean_A ∇f_i(y).
Estimator: TypeAlias = Literal["svrg", "saga", "sgd"]


@dataclass(frozen=True)
class Snapshot:
    """A point, with what a pass over the data says about it. Do not modify its arrays."""

    #: Flat: the coefficients in C order, then the intercepts if there are any.
    point: Floats
    #: f, the mean of the f_i.
    value: float
    #: P = f + R.
    objective: float
    #: ∇f, laid out like `point`.
    gradient: Floats
    #: Of a linear model: each row's loss derivatives (n × k) and second derivative (n).
    derivatives: Floats | None = None
    curvatures: Floats | None = None
    #: A solver of a linear model may put a dual point here, laid out like `derivatives`, which it tends to.
    #: The certificate checks it and keeps the better bound, so a poor one costs a pass and misleads no one.
    dual: Floats | None = None
    #: How far rounding in a linear model's margins may have moved `value`.
    margin_error: float = 0.0


@dataclass(frozen=True)
class Plan:
    """The settings of an inner loop."""

    step_size: float
    batch_size: int = 1
    inner_steps: int = 1
    #: Rows are drawn independently from this law and reweighted. With None, a batch is a uniform subset.
    law: RowLaw | None = None
    #: The norm in which steps are taken.
    metric: Metric = DiagonalMetric()  # noqa: RUF009  (it is immutable)
