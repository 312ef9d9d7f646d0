from compopt._direct._fits import Fit
from compopt.matrix._selection import Selection
from compopt.problem import DataTerm
from compopt.run import Run
from compopt.typing import Floats

class TermFit(Fit):
    def __init__(self, columns: Selection, term: DataTerm, spreads: Floats, run: Run) -> None: ...
