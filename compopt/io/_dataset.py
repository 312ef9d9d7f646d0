"""What a reader is told, and what it gives back."""

from collections.abc import Sequence
from dataclasses import dataclass, field, fields

from compopt.errors import check_count, unknown_name
from compopt.io._recipe import VERSION, Recipe
from compopt.typing import Array, Floats, Matrix

FORMATS = ("libsvm", "table", "npz")
MISSING_RULES = ("fill", "drop", "error")
#: By default a compressed file may hold this many bytes, or this many times its size. Real data grows less.
LEAST_BYTES, GROWTH = 2**28, 200
#: The bytes of memory that reading and fitting take for a cell, a row and a column, from measured peaks.
CELL_BYTES, ROW_BYTES, COLUMN_BYTES = 32, 250, 2500
#: By default a compressed file may need this much memory, or this many times its size.
LEAST_MEMORY, MEMORY_GROWTH = 3 * 2**29, 1500


@dataclass(frozen=True)
class Layout:
    """How a file's contents became the columns of X, so that another file can be read alike.

    Attributes
    ----------
    n_features : int
    columns : tuple of str or None
        The names of the columns of X, if the file has a header or categories. A level is "colour=red".
    target : str or None
        The name of a table's target.
    target_position : int or None
        How many columns of X stand to the left of a table's target.
    index_base : int or None
        The LIBSVM index, 0 or 1, that became the first column of X.
    recipe : object or None
        For a table: the columns used, their levels, and what fills their blanks. Its contents are private.
    """

    n_features: int
    columns: tuple[str, ...] | None = None
    target: str | None = None
    target_position: int | None = None
    index_base: int | None = None
    recipe: Recipe | None = field(default=None, compare=False, repr=False)


@dataclass(frozen=True, eq=False)
class Dataset:
    """A file's contents.

    Attributes
    ----------
    X : ndarray or csr_array
    y : ndarray or None
        None only if the target was absent or not asked for.
    layout : Layout
    offset, weights : ndarray or None
        The columns that `offset` and `weight` named.
    n_dropped : int
        How many rows of a table are not in X, because something was missing or they sum the others.
    """

    X: Matrix
    y: Array | None
    layout: Layout
    offset: Floats | None = None
    weights: Floats | None = None
    n_dropped: int = 0


@dataclass(frozen=True, kw_only=True)
class Options:
    """The keywords of `read`, which describes them."""

    format: str | None = None
    like: Layout | None = None
    labelled: bool | str = True
    encoding: str | None = None
    target: str | int | None = None
    offset: str | int | None = None
    weight: str | int | None = None
    ignore: Sequence[str | int] = ()
    categorical: Sequence[str | int] = ()
    missing: str = "fill"
    na: Sequence[str] = ()
    header: bool | None = None
    header_rows: int | None = None
    skip_lines: int = 0
    skip_footer: int | None = None
    decimal: str | None = None
    day_first: bool | None = None
    sheet: str | None = None
    index_base: int | None = None
    max_line_length: int = 2**26
    max_features: int = 2**28
    max_levels: int = 100_000
    max_bytes: int | None = None

    def __post_init__(self) -> None:
        if self.format is not None and self.format not in FORMATS:
            raise ValueError(unknown_name("format", str(self.format), FORMATS))
        if self.missing not in MISSING_RULES:
            raise ValueError(unknown_name("rule for `missing`", str(self.missing), MISSING_RULES))
        if not isinstance(self.like, Layout | None):
            raise TypeError(f"`like` must be a Layout, not {type(self.like).__name__}")
        for name in ("ignore", "categorical", "na"):
            keys = getattr(self, name)
            object.__setattr__(self, name, (keys,) if isinstance(keys, str | int | float) else tuple(keys))
        known = self.recipe.na if self.recipe else ()
        object.__setattr__(self, "na", tuple(dict.fromkeys([*known, *map(str, self.na)])))
        pairs = {"decimal": ".,", "index_base": (0, 1), "header": (True, False), "day_first": (True, False)}
        for name, choices in pairs.items():
            if getattr(self, name) not in (None, *choices):
                raise ValueError(f"`{name}` must be {choices[0]!r} or {choices[1]!r}")
        for name in ("skip_lines", "max_line_length", "max_features", "max_levels"):
            check_count(f"`{name}`", getattr(self, name), least=0 if name == "skip_lines" else 1)
        for name, least in (("max_bytes", 1), ("header_rows", 1), ("skip_footer", 0)):
            if getattr(self, name) is not None:
                check_count(f"`{name}`", getattr(self, name), least=least)
        if self.header_rows and self.header is False:
            raise ValueError("`header_rows` is for a table that has a header")
        object.__setattr__(self, "header", True if self.header_rows else self.header)

    @property
    def recipe(self) -> Recipe | None:
        return self.like.recipe if self.like else None

    @property
    def is_current(self) -> bool:
        """False for the layout of an older model, which must go on reading files as it did."""
        return self.like is None or (self.recipe is not None and self.recipe.version >= VERSION)

    def check_width(self, n_features: int) -> None:
        if n_features > self.max_features:
            limit = f"the limit of {self.max_features:,}"
            raise ValueError(f"{n_features:,} columns are over {limit}: raise `max_features`")

    def check_size(self, unpacked: int, packed: int) -> None:
        """Refuse a file that grows far more than real data does when it is decompressed."""
        limit = self.max_bytes or max(LEAST_BYTES, GROWTH * packed)
        if unpacked > limit:
            raise ValueError(f"the contents are over the limit of {limit:,} bytes: raise `max_bytes`")

    def check_cells(self, cells: int, rows: int, columns: int, packed: int) -> None:
        """Short cells and rows take far more memory than their text, so by default they count too."""
        memory = CELL_BYTES * cells + ROW_BYTES * rows + COLUMN_BYTES * columns
        if self.max_bytes is not None:
            self.check_size(cells, packed)
        elif memory > max(LEAST_MEMORY, MEMORY_GROWTH * packed):
            raise ValueError(
                f"{packed:,} bytes unpack to at least {rows:,} rows and {cells:,} cells, which need "
                "gigabytes of memory: raise `max_bytes` to read them all the same"
            )


OPTION_NAMES = [field.name for field in fields(Options)]
