"""How a table's columns became X, in enough detail to do the same to another table."""

from dataclasses import dataclass
from typing import Any, Self

#: The version of the model file, and of the rules by which a table is read.
VERSION = 3


@dataclass(frozen=True)
class Column:
    """One column of the first table."""

    #: "" if the table had no header.
    name: str
    #: Counted from 0.
    position: int
    #: "number", "date" or "category"; for a target also "label", and for an offset "logarithm".
    kind: str = "number"
    #: What stands in for a blank: the mean, or the commonest level.
    fill: float | str | None = None
    #: A category's levels, each of which has a column of X.
    levels: tuple[str, ...] = ()
    #: "%" or a currency, if the numbers bore one.
    unit: str = ""
    #: Whether 01/02/2020 is in February. None if no date was spelt like that.
    day_first: bool | None = None
    #: A unit in words, such as "kg", that is taken off the numbers.
    suffix: str = ""
    #: Whether the column holds ticks, so that a blank means "no".
    ticks: bool = False

    @property
    def title(self) -> str:
        return self.name or f"column {self.position + 1}"

    @property
    def feature_names(self) -> list[str]:
        return [f"{self.title}={level}" for level in self.levels] if self.kind == "category" else [self.title]

    @property
    def width(self) -> int:
        return len(self.levels) if self.kind == "category" else 1


@dataclass(frozen=True)
class Recipe:
    """The part that each column played, and what the reader had to be told."""

    #: The number of columns in the first table.
    width: int
    features: tuple[Column, ...]
    target: Column | None = None
    offset: Column | None = None
    weight: Column | None = None
    #: The title of each other column, and why it is not a feature.
    left_out: tuple[tuple[str, str], ...] = ()
    decimal: str | None = None
    encoding: str | None = None
    skip_lines: int = 0
    na: tuple[str, ...] = ()
    sheet: str | None = None
    #: The cells of a header that had several rows.
    headings: tuple[str, ...] = ()
    #: The rules that read the first table read the others too. A stored recipe that does not say is of 2.
    version: int = 2

    @property
    def feature_names(self) -> list[str]:
        return [name for column in self.features for name in column.feature_names]

    @property
    def has_names(self) -> bool:
        return any(column.name for column in self.features)

    @classmethod
    def from_json(cls, fields: dict[str, Any]) -> Self:
        """Undoes `dataclasses.asdict` and a trip through JSON, which has lists for tuples."""

        def column(one: dict[str, Any] | None) -> Column | None:
            return None if one is None else Column(**{**one, "levels": tuple(one["levels"])})

        changes: dict[str, Any] = {role: column(fields[role]) for role in ("target", "offset", "weight")}
        changes["features"] = tuple(map(column, fields["features"]))
        changes |= {"left_out": tuple(map(tuple, fields["left_out"])), "na": tuple(fields["na"])}
        changes["headings"] = tuple(fields.get("headings", ()))
        return cls(**fields | changes)
