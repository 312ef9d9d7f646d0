from compopt.matrix.lines import Lines
from compopt.typing import Array, Floats, Indices

class Stored(Lines):
    def __init__(
        self,
        values: Array,
        indices: Array | None = None,
        starts: Array | None = None,
        d: int | None = None,
        in_order: bool = False,
        scales: Floats | None = None,
    ) -> None: ...
    def scaled(self, scales: Floats) -> Stored: ...
    @property
    def arrays(self) -> tuple[Array, Array, Indices]: ...
