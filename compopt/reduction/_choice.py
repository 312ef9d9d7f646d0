"""Which reduction a problem can have."""

import numpy as np

from compopt.problem import Problem
from compopt.reduction._row_space import is_wide


def can_reduce(problem: Problem) -> bool:
    """Whether a problem may be solved through smaller ones: on a working set, or in its row space.

    Parameters
    ----------
    problem : Problem

    Returns
    -------
    bool
    """
    if type(problem).restrict is Problem.restrict:
        return False
    return is_wide(problem) or problem.prox.entry_scores(np.zeros(problem.shape)) is not None
