from compopt.typing import Floats
from compopt_solvers._descent.columns import Columns

class SparseRows:
    def __init__(self, columns: Columns, count: int) -> None: ...
    def fill_gram(
        self, weights: Floats, total: float, means: Floats, j: int, count: int, budget: float, gram: Floats
    ) -> int: ...
