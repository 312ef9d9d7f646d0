"""Type aliases for annotating plugins."""

from compopt._typing import Floats, Indices

__all__ = ["Floats", "Indices"]
