"""The matrix of a linear model, in any of its forms. A problem takes each of these as X."""

from compopt.matrix._base import Matrix
from compopt.matrix._composite import Blocks
from compopt.matrix._implicit import Categorical, Operator
from compopt.matrix._input import as_matrix
from compopt.matrix.lines import Lines

__all__ = ["Blocks", "Categorical", "Lines", "Matrix", "Operator", "as_matrix"]
