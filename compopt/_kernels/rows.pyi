from compopt.typing import Array, Indices

class Rows:
    n: int
    d: int
    nnz: int
    sparse: bool
    in_order: bool
    def __init__(
        self,
        values: Array,
        indices: Array | None = None,
        starts: Array | None = None,
        d: int | None = None,
        in_order: bool = False,
    ) -> None: ...
    @property
    def arrays(self) -> tuple[Array, Array, Indices]: ...
