from compopt._direct._fits import Fit
from compopt._direct._panels import Panels
from compopt.problem._design import Design
from compopt.problem._row_term import RowTerm
from compopt.run import Run
from compopt.typing import Floats, Indices

class RowFit(Fit):
    def __init__(
        self,
        panels: Panels,
        term: RowTerm,
        held_out: Floats | None,
        spreads: Floats,
        has_intercept: bool,
        floor: float,
        origin: float,
        run: Run,
    ) -> None: ...

class SparseFit(RowFit):
    def __init__(
        self,
        design: Design,
        panels: Panels,
        term: RowTerm,
        held_out: Floats | None,
        spreads: Floats,
        floor: float,
        origin: float,
        run: Run,
    ) -> None: ...

class EntryFit(RowFit):
    def __init__(
        self,
        panels: Panels,
        term: RowTerm,
        starts: Indices,
        spreads: Floats,
        floor: float,
        origin: float,
        run: Run,
    ) -> None: ...
