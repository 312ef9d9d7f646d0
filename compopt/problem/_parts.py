"""What the rest of the core may ask of a problem, beyond its public members.

These are functions, because each new member of a problem could collide with one of a user's subclass.
"""

from collections.abc import Callable, Iterator
from typing import Any

from compopt._kernels.model import BatchModel
from compopt._members import declared, overrides
from compopt.problem._base import Problem
from compopt.problem._design import Design
from compopt.problem._designed import DesignedProblem
from compopt.problem._linear import LinearProblem
from compopt.problem._linear_base import Answer, LinearBase
from compopt.problem._margin import MatrixProblem
from compopt.problem._records import Plan, Snapshot
from compopt.problem._row_term import RowTerm
from compopt.problem._term import DataTerm, FormTerm
from compopt.prox import ElasticNet
from compopt.prox._per_feature import Names
from compopt.run import Run
from compopt.typing import Floats, Indices

#: The methods by which a subclass can become more than its data.
DEFINING = ("snapshot", "penalty", "project", "prox_step", "batch_gradient", "inner_steps")


def design_of(problem: DesignedProblem) -> Design:
    return problem._design


def term_of(problem: LinearBase) -> RowTerm:
    return problem._term


def data_term_of(problem: DesignedProblem) -> DataTerm:
    return problem._term


def parts_of(problem: Problem) -> tuple[Design, DataTerm] | None:
    """The matrix and the data term, if f is a function of margins that are in memory."""
    if isinstance(problem, MatrixProblem) and not overrides(problem, "margin_form"):
        return problem._design, problem._term
    if isinstance(problem, LinearProblem):
        return problem._design, problem._term
    if "columns" not in problem.abilities:
        return None
    form = declared(problem).margin_form()
    return form.data._design, FormTerm(form)


def is_its_parts(problem: Problem) -> bool:
    """Whether an engine may read a problem's parts in place of calling it."""
    is_redefined = isinstance(problem, MatrixProblem) and overrides(problem, *DEFINING)
    return "columns" in problem.abilities and not is_redefined


def have_same_data(one: Problem, other: Problem) -> bool:
    """Whether two problems differ only in R, as after `with_prox`."""
    if isinstance(one, DesignedProblem):
        return (
            isinstance(other, DesignedProblem) and one._design is other._design and one._term is other._term
        )
    own, theirs = vars(one), vars(other)
    shared = all(own[key] is theirs.get(key) for key in own.keys() - {"prox", "size", "n_outputs"})
    return type(one) is type(other) and shared


def over_rows(
    problem: LinearBase, function: Callable[..., Answer], snapshot: Snapshot, run: Run, *arguments: Any
) -> Answer:
    """`function(part, its snapshot, run, *arguments)` on each `LinearProblem` that holds rows, merged."""
    return problem._over_rows(function, snapshot, run, *arguments)


def extrapolated(
    problem: Problem, point: Floats, older: Snapshot, newer: Snapshot, length: float, run: Run
) -> Snapshot:
    """A snapshot to run inner steps from at `point`, which is near newer + length (newer - older)."""
    return problem._extrapolate(point, older, newer, length, run)


def within(problem: Problem, box: ElasticNet, *, stated: bool) -> Problem:
    """Under these bounds alone: on a flat point or, if `stated`, as the caller's would be."""
    if not isinstance(problem, DesignedProblem):
        return declared(problem).with_prox(box)
    other = Problem.with_prox(problem, box)
    other.prox = problem._in_own_terms(box) if stated else box
    return other


def on_features_alone(problem: MatrixProblem, features: Indices) -> MatrixProblem:
    """On a copy of these columns, in the units of a flat point. A warning still says which they were."""
    part, names = problem._select(features, Run()), problem._names
    part._names = tuple(names[j] if names else f"x{j}" for j in features.tolist())
    return part


def names_of(problem: Problem) -> Names | None:
    """Those of the features, if X was a data frame."""
    return problem._names if isinstance(problem, DesignedProblem) else None


def checked_point(problem: Problem, point: Floats) -> Floats:
    return problem._flat(point)


def draws(
    problem: Problem, plan: Plan, count: int, most_rows: int, run: Run
) -> Iterator[tuple[Indices, Floats | None]]:
    """The batches of `count` steps, in slices of whole batches."""
    return problem._draw(plan, count, most_rows, run)


def kernel_model(problem: LinearProblem, run: Run) -> BatchModel:
    return problem._model(run)
