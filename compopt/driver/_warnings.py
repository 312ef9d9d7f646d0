"""What to tell the caller of a run that did not converge."""

import warnings

from compopt.errors import ConvergenceWarning
from compopt.problem import Problem
from compopt.problem._parts import names_of
from compopt.prox._per_feature import Names
from compopt.result import Result

#: The most columns that a message names.
NAMED = 8


def warn_unless_converged(problem: Problem, result: Result, tol: float) -> None:
    if result.converged:
        return
    solver, gap = result.options["solver"], ""
    if result.gap is not None:
        gap = f" with a gap of {result.gap:.1e} on an objective of {result.objective:.3g}"
    if violation := result.options.get("violation"):
        gap = f" with a constraint that is missed by {violation:.1e}"
    if result.status == "infeasible":
        message = f"the problem is infeasible: no x meets all its constraints. {solver} ended{gap}."
    elif result.status == "no_minimiser":
        message = _no_minimiser(result.options["unbounded_columns"], names_of(problem))
    elif result.options.get("inexact_prox") and result.status in ("stalled", "max_epochs", "max_time"):
        message = (
            f"{solver} ended short of tol={tol:g}{gap}, because the prox is not exact: it does not minimise "
            "step·R(x) + ‖x - z‖²/2 for the R that it gives. compopt.testing.check_prox can say more."
        )
    elif result.status == "stalled":
        message = (
            f"{solver} stalled after {result.n_epochs} epochs{gap}: rounding allows no more progress toward "
            f"tol={tol:g}. Try a larger tol, a stronger penalty, or columns that are less nearly collinear."
        )
    elif result.status == "max_time" or (result.status == "max_epochs" and tol):
        message = (
            f"{solver} reached {result.status} after {result.n_epochs} epochs{gap}, "
            f"short of tol={tol:g}. Try a larger {result.status} or tol, or a stronger penalty."
        )
        if solver not in (
            "ms2gd",
            "coordinate",
            "sdca",
            "primal-dual",
            "interior-point",
        ) or not result.options.get("tuned"):
            message += " The default solver, with no options, is usually quicker."
    else:
        return
    warnings.warn(message, ConvergenceWarning, stacklevel=3)


def _no_minimiser(columns: list[int], names: Names | None) -> str:
    if not columns:
        return (
            "no minimiser exists: the intercept would grow for ever, as it does when a class has no rows or "
            "every count is zero."
        )
    named = ", ".join(str(j) if names is None else repr(names[j]) for j in sorted(columns[:NAMED]))
    counted = " (counted from 0)" if names is None else ""
    more = f" and {len(columns) - NAMED} more" if len(columns) > NAMED else ""
    return (
        f"no minimiser exists: some rows are separable by column{'s' * (len(columns) > 1)} {named}{more}"
        f"{counted}, so x would grow for ever. Add a penalty, or leave out those columns or rows."
    )
