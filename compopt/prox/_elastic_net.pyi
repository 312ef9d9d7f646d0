from numpy.typing import ArrayLike

from compopt._typing import Floats
from compopt.prox.base import Prox

class ElasticNet(Prox):
    def __init__(
        self,
        l1: float = 0.0,
        l2: float = 0.0,
        weights: ArrayLike | None = None,
        lower: ArrayLike = ...,
        upper: ArrayLike = ...,
    ) -> None: ...
    @property
    def l1(self) -> float: ...
    @property
    def l2(self) -> float: ...
    @property
    def weights(self) -> Floats | float | None: ...
    @property
    def lower(self) -> Floats | float: ...
    @property
    def upper(self) -> Floats | float: ...
    @property
    def _columns(self) -> Floats: ...
    @property
    def _bounded(self) -> bool: ...
    @property
    def _ridge(self) -> float | None: ...
