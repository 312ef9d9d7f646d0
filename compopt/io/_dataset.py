"""What a reader is told, and what it gives back."""

from collections.abc import Sequence
from dataclasses import dataclass, fields

from compopt.errors import check_count, unknown_name
from compopt.typing import Array, Matrix

FORMATS = ("libsvm", "table", "npz")


@dataclass(frozen=True)
class Layout:
    """How a file's contents became the columns of X, so that another file can be read alike."""

    n_features: int
    #: The names of the columns of X, if the file has any.
    columns: tuple[str, ...] | None = None
    #: The name of a table's target.
    target: str | None = None
    #: How many columns of X stand to the left of a table's target.
    target_position: int | None = None
    #: The LIBSVM index, 0 or 1, that became the first column of X.
    index_base: int | None = None


@dataclass(frozen=True, eq=False)
class Dataset:
    """A file's contents. `y` is None only if the target was absent or not asked for."""

    X: Matrix
    y: Array | None
    layout: Layout


@dataclass(frozen=True, kw_only=True)
class Options:
    """The keywords of `read`, which describes them."""

    format: str | None = None
    like: Layout | None = None
    labelled: bool = True
    encoding: str | None = None
    target: str | int | None = None
    ignore: Sequence[str | int] = ()
    header: bool | None = None
    skip_lines: int = 0
    decimal: str | None = None
    index_base: int | None = None
    max_line_length: int = 2**26
    max_features: int = 2**28
    max_bytes: int | None = None

    def __post_init__(self) -> None:
        if self.format is not None and self.format not in FORMATS:
            raise ValueError(unknown_name("format", str(self.format), FORMATS))
        if not isinstance(self.like, Layout | None):
            raise TypeError(f"`like` must be a Layout, not {type(self.like).__name__}")
        if isinstance(self.ignore, str | int):
            object.__setattr__(self, "ignore", [self.ignore])
        for name, choices in (("decimal", (".", ",")), ("index_base", (0, 1)), ("header", (True, False))):
            if getattr(self, name) not in (None, *choices):
                raise ValueError(f"`{name}` must be {choices[0]!r} or {choices[1]!r}")
        check_count("`skip_lines`", self.skip_lines, least=0)
        check_count("`max_line_length`", self.max_line_length)
        check_count("`max_features`", self.max_features)
        if self.max_bytes is not None:
            check_count("`max_bytes`", self.max_bytes)

    def check_width(self, n_features: int) -> None:
        if n_features > self.max_features:
            raise ValueError(
                f"{n_features:,} columns are over the limit of {self.max_features:,}: raise `max_features`"
            )

    def check_size(self, unpacked: int, packed: int) -> None:
        """Refuse a file that grows far more than real data does when it is decompressed."""
        limit = self.max_bytes or max(2**28, 200 * packed)
        if unpacked > limit:
            raise ValueError(f"the contents are over the limit of {limit:,} bytes: raise `max_bytes`")


OPTION_NAMES = [field.name for field in fields(Options)]


def quoted(text: str) -> str:
    """Text from a file, made short and safe for a message."""
    return repr(text if len(text) <= 40 else text[:37] + "...")
