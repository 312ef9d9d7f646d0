"""What is wrong with a table, gathered so that one message can say it all."""

from collections import defaultdict
from collections.abc import Sequence

#: The most things that a message lists.
LISTED = 20


def quoted(text: str) -> str:
    """Text from a file, made short and safe for a message."""
    return repr(text if len(text) <= 40 else text[:37] + "...")


def counted(count: int, noun: str) -> str:
    return f"1 {noun}" if count == 1 else f"{count:,} {noun}s"


def listed(items: Sequence[str], separator: str = ", ", most: int = LISTED) -> str:
    rest = f"{separator}and {len(items) - most:,} more" if len(items) > most else ""
    return separator.join(items[:most]) + rest


class Report:
    """Faults, grouped by their remedy, and warnings, grouped by their heading."""

    def __init__(self) -> None:
        self.faults: dict[str, list[str]] = defaultdict(list)
        self.remarks: dict[str, list[str]] = defaultdict(list)

    def fault(self, what: str, remedy: str = "") -> None:
        self.faults[remedy].append(what)

    def warn(self, heading: str, item: str = "") -> None:
        self.remarks[heading] += [item] if item else []

    def check(self) -> None:
        if self.faults:
            groups = (listed(all_, "; ") + (remedy and f": {remedy}") for remedy, all_ in self.faults.items())
            raise ValueError(". Also, ".join(groups))
