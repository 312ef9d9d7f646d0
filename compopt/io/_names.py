"""Finding columns by name, whatever their letter case and spacing."""

import difflib
from collections import Counter, defaultdict
from collections.abc import Sequence
from itertools import count

from compopt._levels import clean, fold
from compopt.io._report import listed, quoted


def distinct(names: Sequence[str]) -> list[str]:
    """A name that is repeated becomes "Min (1)", "Min (2)" and so on."""
    numbers = {name: count(1) for name, times in Counter(names).items() if name and times > 1}
    return [f"{name} ({next(numbers[name])})" if name in numbers else name for name in names]


class Names:
    """The names of a file's columns; "" for a column that has none."""

    def __init__(self, names: Sequence[str]) -> None:
        self.names = names
        self.alike: dict[str, list[int]] = defaultdict(list)
        for position, name in enumerate(names):
            self.alike[fold(name)].append(position)

    def __contains__(self, name: str) -> bool:
        return fold(name) in self.alike

    def find(self, key: str | int) -> int:
        """The position of the column with this name, or else with this number, counted from 1."""
        if isinstance(key, str) and key in self:
            alike = self.alike[fold(key)]
            found = [position for position in alike if self.names[position] == clean(key)] or alike
            if len(found) > 1:
                raise ValueError(f"columns {found[0] + 1} and {found[1] + 1} are both named {quoted(key)}")
            return found[0]
        if not str(key).removeprefix("-").isdecimal():
            raise self._missing(str(key))
        if not 1 <= int(key) <= len(self.names):
            raise ValueError(f"there is no column {key}: the columns count from 1 to {len(self.names)}")
        return int(key) - 1

    def find_all(self, names: Sequence[str]) -> list[int]:
        """The positions of the columns with these names, each of which must have its own."""
        absent = [name for name in names if name not in self]
        if len(absent) > 1 and any(self.names):
            raise ValueError(f"there is no column {listed(list(map(quoted, absent)), ', no column ')}")
        positions: dict[int, None] = {}
        for name in names:
            if name not in self or self.find(name) in positions:
                raise self._missing(name)
            positions[self.find(name)] = None
        return list(positions)

    def _missing(self, name: str) -> ValueError:
        if not any(self.names):
            return ValueError(f"there is no column {quoted(name)}, because the file has no header")
        nearest = difflib.get_close_matches(fold(name), self.alike, n=1, cutoff=0.7)
        hint = f"The columns are {', '.join(map(quoted, self.names[:8]))}{', ...' * (len(self.names) > 8)}"
        if nearest:
            hint = f"Did you mean {quoted(self.names[self.alike[nearest[0]][0]])}?"
        return ValueError(f"there is no column {quoted(name)}. {hint}")
