"""Data files and model files."""

from compopt.io._dataset import Dataset, Layout
from compopt.io._read import read, read_dataset

__all__ = ["Dataset", "Layout", "read", "read_dataset"]
