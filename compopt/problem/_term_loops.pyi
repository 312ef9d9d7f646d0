from compopt.problem.terms import Terms
from compopt.prox import Prox
from compopt.typing import Floats, Indices

def mean_value(terms: Terms, x: Floats, rows: Indices) -> float: ...
def mean_gradient(terms: Terms, x: Floats, rows: Indices, importance: Floats | None) -> Floats: ...
def take_steps(
    terms: Terms,
    prox: Prox,
    y: Floats,
    total: Floats,
    reference: Floats | None,
    gradient: Floats,
    steps: Floats,
    rows: Indices,
    importance: Floats | None,
    batch_size: int,
) -> None: ...
