"""Text as dates, which become days since 1970 began, in UTC."""

import re
from datetime import UTC, datetime, timedelta

MONTH_NAMES = "january february march april may june july august september october november december"
MONTHS = {name[:cut]: number for number, name in enumerate(MONTH_NAMES.split(), 1) for cut in (3, 4, None)}
TIME = (
    r"(?:(?:T|,? +)(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d(?:\.\d+)?))? *(?P<half>[ap]m)?"
    r" *(?:Z|UTC|GMT|(?P<east>[-+])(?P<hours>\d\d):?(?P<minutes>\d\d)?)?)?"
)
WEEKDAY, DAY, YEAR = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?", r"(?P<day>\d\d?)", r"(?P<year>\d{4})"
ANY_YEAR, NAME, ORDINAL = r"(?P<year>\d{4}|\d\d)", r"(?P<month>[a-z]{3,9})\.?", "(?:st|nd|rd|th)?"
SPELLINGS = [
    re.compile(pattern + TIME, re.IGNORECASE | re.ASCII).fullmatch
    for pattern in (
        rf"{YEAR}(?P<mark>[-/.])(?P<month>\d\d?)(?P=mark){DAY}",
        # "1.2.10" is more likely a version than a date.
        rf"(?!\d?\d\.\d\.\d\d$|\d\.\d\d\.\d\d$)(?P<one>\d\d?)(?P<mark>[-/.])(?P<two>\d\d?)(?P=mark){ANY_YEAR}",
        rf"{WEEKDAY}{DAY}{ORDINAL}\.?[- /]?{NAME},?[- /]?{ANY_YEAR}",
        rf"{WEEKDAY}{NAME}[- ]{DAY}{ORDINAL},?[- ]{YEAR}",
        r"(?P<year>(?:1[6-9]|2[01])\d\d)-(?P<month>0[1-9]|1[0-2])",
        rf"{NAME}[- ]{YEAR}",
    )
]
EPOCH, ONE_DAY = datetime(1970, 1, 1, tzinfo=UTC), timedelta(days=1)
#: A year of two digits is in the 1900s from here on, as in POSIX.
FIRST_SHORT_YEAR = 69


def days(cell: str) -> tuple[float | None, float | None]:
    """The date if the month comes first, and if the day does. None where that is no date."""
    match = next(filter(None, (spelling(cell) for spelling in SPELLINGS)), None)
    if match is None:
        return None, None
    parts = match.groupdict()
    if "one" in parts:
        one, two = int(parts["one"]), int(parts["two"])
        return _days(parts, month=one, day=two), _days(parts, month=two, day=one)
    month = int(parts["month"]) if parts["month"].isdigit() else MONTHS.get(parts["month"].lower(), 0)
    return (_days(parts, month, int(parts.get("day", 1))),) * 2


def short_year(cell: str) -> int | None:
    """The year, if only two of its digits are written."""
    match = next(filter(None, (spelling(cell) for spelling in SPELLINGS[1:3])), None)
    return _year(match["year"]) if match and len(match["year"]) == 2 else None


def _year(digits: str) -> int:
    return int(digits) + (0 if len(digits) > 2 else 1900 if int(digits) >= FIRST_SHORT_YEAR else 2000)


def is_date(cell: str) -> bool:
    return days(cell.strip()) != (None, None)


def _days(parts: dict[str, str], month: int, day: int) -> float | None:
    year, hour = _year(parts["year"]), int(parts["hour"] or 0)
    if parts["half"]:
        hour = hour % 12 + 12 * (parts["half"].lower() == "pm")
    try:
        moment = datetime(year, month, day, hour, int(parts["minute"] or 0), tzinfo=UTC)
    except ValueError:
        return None
    if not parts["hour"]:
        return (moment - EPOCH) / ONE_DAY
    zone = timedelta(hours=int(parts["hours"] or 0), minutes=int(parts["minutes"] or 0))
    since = moment - EPOCH + timedelta(seconds=float(parts["second"] or 0))
    return (since + zone if parts["east"] == "-" else since - zone) / ONE_DAY
