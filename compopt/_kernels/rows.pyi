from compopt._typing import Array, Indices

class Rows:
    n: int
    d: int
    nnz: int
    sparse: bool
    def __init__(
        self, values: Array, indices: Array | None = None, starts: Array | None = None, d: int | None = None
    ) -> None: ...
    @property
    def arrays(self) -> tuple[Array, Array, Indices]: ...
