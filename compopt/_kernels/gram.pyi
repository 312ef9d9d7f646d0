from compopt._kernels.rows import Rows
from compopt._typing import Floats, Indices

def gram(X: Rows, rows: Indices, weights: Floats, centres: Floats, n_threads: int) -> Floats: ...
