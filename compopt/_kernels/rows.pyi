from compopt.typing import Array, Floats, Indices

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
        scales: Floats | None = None,
    ) -> None: ...
    @property
    def scales(self) -> Floats | None: ...
    def scaled(self, scales: Floats) -> Rows: ...
    @property
    def arrays(self) -> tuple[Array, Array, Indices]: ...
