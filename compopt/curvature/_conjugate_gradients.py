"""Newton's equations by conjugate gradients, for a Hessian that is too large to form."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from compopt.run import Run
from compopt.typing import Floats

Operator: TypeAlias = Callable[[Floats], Floats]
#: A solve may take as many products as the run has made passes, and at least this many.
LEAST_PRODUCTS = 100


def conjugate_gradients(
    product: Operator,
    precondition: Operator,
    right: Floats,
    is_small: Callable[[Floats, float], bool],
    most_decrease: float,
    run: Run,
    least_products: int = LEAST_PRODUCTS,
) -> Floats | None:
    """The solution δ of H δ = right, or None if it was not reached or δᵀHδ/2 exceeds `most_decrease`.

    `is_small` gets the residual, and its squared norm under the preconditioner.
    """
    solution, residual, decrease = np.zeros(len(right)), right.copy(), 0.0
    direction = precondition(residual)
    size = float(residual @ direction)
    for _ in range(max(least_products, int(run.passes))):
        if is_small(residual, size):
            return solution
        run._check_time()
        turned = product(direction)
        if not (curvature := float(direction @ turned)) > 0 or not size > 0:
            break
        if (decrease := decrease + size**2 / (2 * curvature)) > most_decrease:
            break
        solution += size / curvature * direction
        residual -= size / curvature * turned
        scaled = precondition(residual)
        size, before = float(residual @ scaled), size
        direction = scaled + size / before * direction
    return None
