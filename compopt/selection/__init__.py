"""Choosing the strength of a penalty: paths and cross-validation."""

from compopt.selection._cross_validation import cross_validate
from compopt.selection._cv_result import CVResult
from compopt.selection._lookahead import Follower
from compopt.selection._path import PathResult, path

__all__ = ["CVResult", "Follower", "PathResult", "cross_validate", "path"]
