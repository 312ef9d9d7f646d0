"""Measures of a fit on the rows that a fold holds out."""

from collections.abc import Callable, Sequence

import numpy as np

from compopt._members import declared, overrides
from compopt.problem import LinearProblem, Problem, Snapshot
from compopt.problem._linear_base import Answer, LinearBase
from compopt.problem._parts import over_rows, term_of
from compopt.problem._row_term import for_loss
from compopt.result import Result
from compopt.run import Run
from compopt.typing import Floats, Indices

Measure = Callable[[LinearProblem, Floats, Floats], Floats]


def _loss(problem: LinearProblem, margins: Floats, targets: Floats) -> Floats:
    return problem.loss.value(margins, targets)


def _error(problem: LinearProblem, margins: Floats, targets: Floats) -> Floats:
    if term_of(problem).tasks is not None:  # the margins are residuals
        return (margins**2).mean(axis=1)
    misses = problem.loss.predict(margins) - targets
    return misses**2 if problem.classes is None else 1.0 * (misses != 0)


MEASURES = {"loss": _loss, "error": _error}
SCORINGS = (*MEASURES, "auc")


def check_measure(problems: Sequence[Problem], name: str) -> str:
    """What to call the scores, if the problems can have them."""
    problem = problems[0]
    if name == "error" and not isinstance(problem, LinearBase):
        raise ValueError(
            f"a {type(problem).__name__} has no targets to miss: use scoring='loss', or a function"
        )
    if name != "auc":
        return name
    classes = problem.classes if isinstance(problem, LinearProblem) and len(problems) == 1 else None
    if classes is None or len(classes) != 2:
        raise ValueError("scoring='auc' needs a loss for classes, just two of them, and the rows in memory")
    return "neg_auc"


def _negated_auc(problem: LinearProblem, result: Result, rows: Indices) -> float:
    """Of the weighted pairs of a positive row and a negative one, the share in order. A tie counts half."""
    term, margins = term_of(problem), predictions(problem, result, rows)
    ranks = np.unique(margins if margins.ndim == 1 else margins[:, 1] - margins[:, 0], return_inverse=True)[1]
    weights, is_positive = 1.0 if term.weights is None else term.weights[rows], term.targets[rows] > 0
    positives, negatives = (np.bincount(ranks, weights * side) for side in (is_positive, ~is_positive))
    pairs = positives.sum() * negatives.sum()
    return float(positives @ (negatives / 2 - negatives.cumsum()) / pairs) if pairs else np.nan


def measurer(
    name: str, problems: Sequence[Problem], train: Indices, rows: Indices
) -> Callable[[Sequence[Result]], float]:
    """A function that gives the weighted mean of a measure over these rows, summed over the problems."""
    if name == "auc":
        return lambda results: _negated_auc(problems[0], results[0], rows)  # type: ignore[arg-type]
    parts = [_measurer(MEASURES[name], problem, train, rows) for problem in problems]
    return lambda results: float(sum(part(result) for part, result in zip(parts, results, strict=True)))


def _measurer(measure: Measure, problem: Problem, train: Indices, rows: Indices) -> Callable[[Result], float]:
    if measure is _loss and (overrides(problem, "held_out_loss") or not isinstance(problem, LinearProblem)):
        loss = declared(problem).held_out_loss(train, rows)
        return lambda result: loss(problem.join(result.x, result.intercept))
    if isinstance(problem, LinearProblem):
        return lambda result: _mean(measure, problem, problem.join(result.x, result.intercept), rows)
    held_out = declared(problem).subset(rows)
    assert isinstance(held_out, LinearBase)

    def on_subset(result: Result) -> float:
        snapshot = held_out.snapshot(held_out.join(result.x, result.intercept), Run())
        return over_rows(held_out, _over_partition, snapshot, Run(), measure)["mean"]

    return on_subset


def _over_partition(problem: LinearProblem, snapshot: Snapshot, run: Run, measure: Measure) -> Answer:
    return {"mean": _mean(measure, problem, snapshot.point, np.flatnonzero(term_of(problem).weights))}  # type: ignore[arg-type]


def _mean(measure: Measure, problem: LinearProblem, point: Floats, rows: Indices) -> float:
    values = measure(
        problem, for_loss(declared(problem).margins(point, Run(), rows)), term_of(problem).targets[rows]
    )
    weights = term_of(problem).weights
    return float(np.average(values, weights=None if weights is None else weights[rows]))


def predictions(problem: Problem, result: Result, rows: Indices) -> Floats:
    """The margins of these rows, for a problem that has a method `margins`."""
    margins = declared(problem).margins(problem.join(result.x, result.intercept), Run(), rows)  # type: ignore[attr-defined]
    tasks = term_of(problem).tasks if isinstance(problem, LinearProblem) else None
    return for_loss(margins if tasks is None else margins + tasks[rows])
