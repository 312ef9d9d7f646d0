"""A problem's curvature, the metrics that it gives, and what they cost."""

from compopt.curvature._queries import diagonal_metric, hessian, hessian_cost, hessian_metric, pass_cost
from compopt.problem._metric import DiagonalMetric, Metric

__all__ = [
    "DiagonalMetric",
    "Metric",
    "diagonal_metric",
    "hessian",
    "hessian_cost",
    "hessian_metric",
    "pass_cost",
]
