from compopt._direct._fits import Fit
from compopt.typing import Floats

class NetGap:
    n_free: int
    def __init__(self, fit: Fit, form: Floats) -> None: ...
