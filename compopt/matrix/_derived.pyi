from compopt.matrix.lines import Lines
from compopt.typing import Array, Floats, Indices

class Narrow(Lines):
    def __init__(self, values: Array) -> None: ...
    @property
    def arrays(self) -> tuple[Array, Array, Indices]: ...

class Codes(Lines):
    columns: Array
    def __init__(self, columns: Array, d: int) -> None: ...

class Joined(Lines):
    def __init__(self, left: Lines, right: Lines) -> None: ...

class Standardised(Lines):
    def __init__(self, inner: Lines, factors: Floats, centres: Floats | None) -> None: ...
