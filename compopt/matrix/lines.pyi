from compopt.typing import Floats

class Lines:
    n: int
    d: int
    nnz: int
    longest: int
    sparse: bool
    in_order: bool
    scales: Floats | None
    def __init__(self, n: int, d: int, nnz: int, longest: int, sparse: bool) -> None: ...
