"""How far rounding may have moved a linear model's margins, and the margins without it."""

from compopt._kernels import sums
from compopt._memory import as_floats
from compopt.problem._linear_base import LinearBase
from compopt.problem._records import Snapshot
from compopt.run import Run
from compopt.typing import Floats

#: The error of a margin, as a share of the terms that it sums.
MARGIN_ROUNDING = 4e-16


def margin_terms(problem: LinearBase, point: Floats) -> float:
    """A bound on the root mean square of the terms that a margin sums, the offset's too."""
    return problem._design.terms(point) + problem._term.offset_size


def margin_error(problem: LinearBase, point: Floats, derivatives: Floats) -> float:
    """How far the rounding of the margins may have moved f."""
    error = MARGIN_ROUNDING * margin_terms(problem, point)
    slope = sums.norm(derivatives, problem._term.weights) / problem.n_samples**0.5
    # In an exact fit, the margins' own rounding is all that there is to the derivatives.
    return error * (slope + error * problem._term.is_quadratic)


def derivative_size(problem: LinearBase, snapshot: Snapshot) -> float:
    """The root mean square of the loss derivatives."""
    assert snapshot.derivatives is not None
    return sums.norm(as_floats(snapshot.derivatives), problem._term.weights) / problem.n_samples**0.5


def precise_margins(problem: LinearBase, point: Floats, run: Run) -> tuple[Floats, Floats]:
    """The nearest floats to the margins, and what they leave out."""
    run.passes += 1
    start = 0.0 if problem._term.offset is None else problem._term.offset
    return problem._design.matrix._multiply_precisely(point.reshape(-1, problem.n_outputs), start)
