from collections.abc import Iterable
from typing import Any

from numpy.typing import ArrayLike

from compopt.prox._norm import Norm
from compopt.typing import Floats, Indices

class SparseGroupLasso(Norm):
    def __init__(
        self,
        l1: float,
        strength: float,
        groups: Iterable[Iterable[int | str]],
        *,
        weights: ArrayLike | None = None,
        l2: float = 0.0,
        nonnegative: bool = False,
    ) -> None: ...
    @property
    def l1(self) -> float: ...
    @property
    def strength(self) -> float: ...
    @property
    def weights(self) -> Floats | None: ...
    @property
    def l2(self) -> float: ...
    @property
    def nonnegative(self) -> bool: ...
    @property
    def groups(self) -> list[Any]: ...
    @property
    def flat_groups(self) -> tuple[Indices, Indices]: ...
    def _for_columns(self, columns: tuple[object, ...]) -> SparseGroupLasso: ...

class GroupLasso(SparseGroupLasso):
    def __init__(
        self,
        strength: float,
        groups: Iterable[Iterable[int | str]],
        *,
        weights: ArrayLike | None = None,
        l2: float = 0.0,
        nonnegative: bool = False,
    ) -> None: ...
