"""Data files and model files."""

from compopt.io._dataset import Dataset, Layout
from compopt.io._model import Model
from compopt.io._read import read, read_dataset

__all__ = ["Dataset", "Layout", "Model", "read", "read_dataset"]
