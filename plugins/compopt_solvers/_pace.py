"""How much work a run still has ahead of it, by the pace at which its objective has been falling."""

import math

import numpy as np

#: A pace is judged once a solver has had so many epochs, and so many passes. Fitted to `asv_bench.routing`.
FEWEST_EPOCHS, FEWEST_PASSES = 3, 40
#: A gap closes at an error of about this share of the tolerance.
MARGIN = 0.01


def passes_ahead(passes: list[float], objectives: list[float], tol: float) -> float | None:
    """From the passes and the objective at a solver's start and after each epoch. None if it cannot be told.

    The error is taken to fall by a constant factor for each pass, as over the last two thirds of the run.
    """
    third = (passes[-1] - passes[0]) / 3
    if len(passes) <= FEWEST_EPOCHS or 3 * third < FEWEST_PASSES:
        return None
    first, second, last = np.interp(passes[0] + third * np.arange(1, 4), passes, objectives).tolist()
    earlier, later, target = first - second, second - last, MARGIN * tol * abs(last)
    if not later > target > 0:  # the certificate, and not the solver, is behind
        return None
    if not later < earlier:
        return math.inf
    error = later**2 / (earlier - later)
    return third * math.log(max(error / target, 1)) / math.log(earlier / later)
