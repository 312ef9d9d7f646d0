"""A loss or penalty as the command names it: NAME, or NAME:KEY=VALUE,... as in tweedie:power=1.3."""

import json
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from compopt import Loss, Prox, registry
from compopt.io import Layout
from compopt.io._report import quoted


@dataclass(frozen=True)
class Spec:
    name: str
    options: dict[str, Any]

    @classmethod
    def parse(cls, text: str) -> Self:
        name, _, rest = text.partition(":")
        pairs: list[list[str]] = []
        for piece in filter(None, rest.split(",")):
            if "=" in piece:
                pairs.append(piece.split("=", 1))
            elif pairs:
                pairs[-1][1] += "," + piece  # within a list
            else:
                raise ValueError(f"{quoted(text)} should be NAME:KEY=VALUE, as in group_lasso:strength=0.1")
        return cls(name, {key.strip(): _value(value) for key, value in pairs})

    def loss(self) -> Loss:
        return self._create("loss")

    def prox(self, layout: Layout, columns: np.ndarray | None) -> Prox:
        """One that wants groups gets one for each column of the table, so all of a category's levels in one.

        `columns` are those of X that the problem has, if not all.
        """
        try:
            return self._create("prox")
        except TypeError as error:
            if "groups" in self.options:
                raise
            widths = (
                [column.width for column in layout.recipe.features]
                if layout.recipe and columns is None
                else []
            )
            count = layout.n_features if columns is None else len(columns)
            groups = np.split(np.arange(count), np.cumsum(widths or [1] * count)[:-1])
            try:
                return self._create("prox", groups=[group.tolist() for group in groups])
            except TypeError:
                raise error from None

    def _create(self, kind: str, **more: Any) -> Any:
        try:
            return registry.create(kind, self.name, **self.options, **more)
        except TypeError as error:
            raise TypeError(f"{self.name}: {error}. Give its arguments as in {self.name}:KEY=VALUE") from None

    def __str__(self) -> str:
        options = ",".join(f"{key}={value}" for key, value in self.options.items())
        return self.name + (options and f":{options}")


def _value(text: str) -> Any:
    for read in (int, float, lambda text: json.loads(text.lower())):
        try:
            return read(text)
        except ValueError:
            continue
    return text
