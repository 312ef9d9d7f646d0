"""A gap for a data term with no conjugate, where R leaves some features free.

f lies above each of its tangents, and so above any average of them. Tangents are taken at anchors around the
minimiser in the free features, one more than there are such directions. The average that is level along them
all then bounds P* as a single tangent does where nothing is free.
"""

from dataclasses import replace

import numpy as np

from compopt._duality._faces import free_entries
from compopt._duality._gap import lower_bound
from compopt._duality._projection import EXACT
from compopt._members import declared
from compopt.problem import MarginProblem, Problem, Snapshot
from compopt.problem._parts import design_of, is_its_parts
from compopt.problem._term import DataTerm
from compopt.run import Run
from compopt.typing import Floats

#: The most free features, each of which costs an evaluation of f, and the most entries in a copy of them.
MOST_FREE, MOST_ENTRIES = 256, 1 << 25
#: The anchors lie above the minimum by about this share of the error that is allowed.
RISE = 0.01
#: A direction with this share of the largest curvature is flat, and its slope must be mere rounding.
FLAT = 1e-13


def anchored_bound(problem: Problem, snapshot: Snapshot, allowed: float, run: Run) -> float | None:
    """A lower bound on P*, or None if this point gives none."""
    if not (isinstance(problem, MarginProblem) and is_its_parts(problem) and problem.n_outputs == 1):
        return None
    free = free_entries(problem, snapshot)
    if not (isinstance(free, np.ndarray) and free.any()):
        return None
    most, wanted = min(MOST_FREE, MOST_ENTRIES / problem.n_samples), np.zeros(problem.size)
    if (form := declared(problem.prox).separable_form(problem.shape)) is not None:
        # Under a weak L1 term, the slightest excess in a slope on the support would spoil the bound.
        x = snapshot.point
        support = (x != 0) & (form.l2 == 0) & (form.lower < x) & (x < form.upper) & ~free
        if np.count_nonzero(free | support) <= most:
            free, wanted = free | support, -form.l1 * np.sign(x) * support
    if len(features := np.flatnonzero(free)) > most:
        return None
    own, design = declared(problem), design_of(problem)
    columns = design.matrix.columns(features, run.n_threads)
    columns = columns.toarray() if design.matrix.sparse else columns
    margins = own.margins(snapshot.point, run)
    found = _level_tangent(own.term, margins, columns, wanted[features], np.sqrt(RISE * allowed), run)
    if found is None:
        return None
    value, slopes = found
    gradient = own.multiply_transposed(slopes, run)
    run.passes += 1
    # As under the projection, the proof is exact for an X within rounding of this one.
    noise = EXACT * np.linalg.norm(slopes) * np.sqrt(len(slopes)) * design.root_mean_squares[features]
    if not (np.abs(gradient - wanted)[features] <= noise).all():
        return None
    gradient[features] = wanted[features]
    objective = value + problem.penalty(snapshot.point)
    return lower_bound(
        problem, replace(snapshot, value=value, objective=objective, gradient=gradient), np.inf, run
    )


def _level_tangent(
    term: DataTerm, margins: Floats, columns: Floats, wanted: Floats, radius: float, run: Run
) -> tuple[float, Floats] | None:
    """An affine function below f with the wanted slopes along these columns: its value and derivatives."""
    curvature = term.hessian(margins)
    if curvature.product is None:
        curved = (curvature.scalars * term._shares)[:, None] * columns
    else:
        curved = curvature.product(columns)
    if not np.isfinite(hessian := columns.T @ curved).all():
        return None
    scales = 1 / np.sqrt(np.where(np.diag(hessian) > 0, np.diag(hessian), np.inf))
    sizes, vectors = np.linalg.eigh(hessian * np.outer(scales, scales))
    kept = sizes > FLAT * sizes[-1]
    # Along these, the Hessian is the identity.
    basis = scales[:, None] * vectors[:, kept] / np.sqrt(sizes[kept])
    directions, target, count = columns @ basis, wanted @ basis, kept.sum()
    corners = np.vstack([np.eye(count), np.full(count, -1 / np.sqrt(max(count, 1)))])
    values, slopes = np.empty(count + 1), np.empty((count + 1, len(margins)))
    for k, step in enumerate(radius * corners + target - term.evaluate(margins)[1][:, 0] @ directions):
        run._check_time()
        value, derivatives = term.evaluate(anchor := margins + (directions @ step)[:, None])
        values[k], slopes[k] = value - np.vdot(derivatives, anchor - margins), derivatives[:, 0]
    system = np.vstack([((slopes @ columns - wanted) @ basis).T / (radius or 1.0), np.ones(count + 1)])
    try:
        shares = np.linalg.solve(system, np.arange(count + 1) == count)
    except np.linalg.LinAlgError:
        return None
    if not ((shares > 0).all() and np.isfinite(values).all()):
        return None
    shares /= shares.sum()
    return float(values[0] + shares @ (values - values[0])), (shares @ slopes)[:, None]
