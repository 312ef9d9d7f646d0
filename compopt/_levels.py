"""The levels of a factor: how they are spelt, ordered and matched, in a file and in a data frame alike."""

import unicodedata
from collections.abc import Iterable, Sequence

#: What a warning says of a level that has no column.
UNSEEN = "levels that the first table lacked count as none"


def clean(text: str) -> str:
    """The text without outer spaces, and with its accents in one form."""
    return unicodedata.normalize("NFC", text.strip())


def fold(name: str) -> str:
    return " ".join(clean(name).casefold().split())


def levels_among(spellings: Sequence[str], counts: Iterable[int]) -> tuple[str, ...]:
    """Those that occur, in the order of their columns. A blank is no level."""
    return tuple(sorted({level for level, count in zip(spellings, counts, strict=True) if level and count}))


def level_numbers(levels: Sequence[str], spellings: Sequence[str]) -> list[int]:
    """Each spelling's place among the levels, if need be whatever its letter case and spacing; or -1."""
    exact = {level: number for number, level in enumerate(levels)}
    if exact.keys() >= set(spellings):
        return [exact[spelling] for spelling in spellings]
    alike = {fold(level): number for level, number in exact.items()}
    return [exact[one] if one in exact else alike.get(fold(one), -1) for one in spellings]
