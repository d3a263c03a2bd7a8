"""Timestamps as people write them, and the rows of a series that they pick for each period."""

import re
from collections import defaultdict
from collections.abc import Hashable, Sequence
from contextlib import suppress
from datetime import datetime, timedelta
from itertools import pairwise, product

from nnclib.io._lines import quoted
from nnclib.io.hydrothermal._sheet import Sheet

TIME_HEADINGS = "timestamp", "datetime", "date_time", "date", "time", "start", "label"
SAME_HOURS = 1 / 3600
"""Lengths that agree to a second are the same."""
_NO_DATE = datetime(1, 1, 1)
_STAMP = re.compile(
    r"(?:(\d{1,4})([-/.])(\d\d?)\2(\d{1,4})\.?(?:[ T,]+|$))?"
    r"(?:(\d\d?):(\d\d)(?::(\d\d)(?:\.0+)?)? ?([ap]m)? ?(Z|UTC|[+-]\d\d:?\d\d)?)?",
    re.I | re.ASCII,
)


def _moment(cell: str, is_day_first: bool) -> datetime:
    if not (cell and (found := _STAMP.fullmatch(cell))):
        raise ValueError
    first, mark, second, third, hour, minute, seconds, half, zone = found.groups()
    day = _NO_DATE
    if first and len(first) == 4:
        day = datetime(int(first), int(second), int(third))
    elif first:
        date, month = (first, second) if is_day_first or mark == "." else (second, first)
        day = datetime(int(third) + 2000 * (len(third) <= 2), int(month), int(date))
    hours = int(hour or 0) % 12 + 12 * (half.lower() == "pm") if half else int(hour or 0)
    if hours > 24 or int(minute or 0) > 59:
        raise ValueError
    day += timedelta(hours=hours, minutes=int(minute or 0), seconds=int(seconds or 0))
    offset = zone and datetime.strptime(zone.upper().replace("UTC", "Z"), "%z").tzinfo
    return day.replace(tzinfo=offset or None)


def readings(cells: Sequence[str]) -> list[list[datetime]]:
    """Each way to read all the cells as times: none, one, or two if 01/02 leaves a doubt.

    Times with no date run on into the next day whenever they go back.
    """
    found: list[list[datetime]] = []
    for is_day_first in True, False:
        with suppress(ValueError, OverflowError):
            times = [_moment(cell, is_day_first) for cell in cells]
            for number in range(1, len(times)):
                while times[number].year == 1 and times[number] <= times[number - 1]:
                    times[number] += timedelta(days=1)
            if len({(t.year == 1, t.tzinfo is None) for t in times}) == 1 and times not in found:
                found.append(times)
    return found


def _has_date(times: Sequence[datetime]) -> bool:
    return times[0].year > 1


def steps(times: Sequence[datetime]) -> list[float]:
    """The hours from each time to the next."""
    return [(later - earlier) / timedelta(hours=1) for earlier, later in pairwise(times)]


def first_mismatch(times: Sequence[datetime], hours: Sequence[float]) -> int | None:
    """The first period, from 0, that does not last until the next time."""
    pairs = enumerate(zip(steps(times), hours, strict=False))
    return next((n for n, (step, length) in pairs if abs(step - length) > SAME_HOURS), None)


def rows_in_order(sheet: Sheet, stamps: dict[int, str], hours: Sequence[float]) -> list[int]:
    """For periods with no labels: the rows by time, which must step as the periods do."""
    rows, remedy = [*stamps], "; give periods.csv a timestamp for each period"
    if not (ways := readings([*stamps.values()])):
        row = next((row for row in rows if not readings([stamps[row]])), rows[0])
        raise sheet.error(row, f"{quoted(stamps[row])} is not a period or a time like the others")
    if len(rows) != len(hours):
        raise sheet.error(rows[-1], f"there are {len(rows)} times for {len(hours)} periods{remedy}")
    faults = []
    for way in ways:
        times, order = sorted(way), [row for _, row in sorted(zip(way, rows, strict=True))]
        if (period := first_mismatch(times, hours)) is None:
            return order
        cause = f"this is {steps(times)[period]:g} h after the time before, but period {period + 1}"
        faults.append(sheet.error(order[period + 1], f"{cause} lasts {hours[period]:g} h"))
    raise faults[0]


def rows_by_label(
    sheet: Sheet, stamps: dict[int, str], labels: Sequence[str], last_hours: float
) -> list[int]:
    """The row whose time is each period's label. Rows before or after the horizon are left."""
    rows, cells = [*stamps], [*stamps.values()]
    pairs = [*product(readings(labels), readings(cells))]
    if pairs and (pairs[0][0][0].tzinfo is None) != (pairs[0][1][0].tzinfo is None):
        raise sheet.error(rows[0], "these times or the periods' have a time zone, but not both")
    texts = [[text.casefold() for text in each] for each in (labels, cells)]
    attempts = [_match(*texts)]
    if None in attempts[0]:
        for wanted, given in pairs:
            if _has_date(wanted) == _has_date(given):
                attempts.append(_match(wanted, given))
            else:
                attempts.append(_match(*([t.time() for t in each] for each in (wanted, given))))
    best = min(attempts, key=lambda attempt: attempt.count(None))
    if None in best:
        period = best.index(None)
        cause = f"no row is for period {period + 1}, which is {quoted(labels[period])}"
        raise sheet.error(sheet.header_row, f"{cause}; the first is for {quoted(cells[0])}")
    if any(None not in attempt and attempt != best for attempt in attempts):
        raise sheet.error(rows[0], "is the day or the month first? Write dates as 2024-01-31")
    chosen = [number for number in best if number is not None]
    strays = [sorted({*range(len(rows))} - {*chosen})]
    for times in readings(cells):
        if _has_date(times) and pairs and _has_date(pairs[0][0]):
            start, end = times[chosen[0]], times[chosen[-1]] + timedelta(hours=last_hours)
            strays.append([number for number in strays[0] if start <= times[number] < end])
    if stray := min(strays, key=len):
        cause = "is not the start of a period, or is there twice"
        raise sheet.error(rows[stray[0]], f"{quoted(cells[stray[0]])} {cause}")
    return [rows[number] for number in chosen]


def _match(wanted: Sequence[Hashable], given: Sequence[Hashable]) -> list[int | None]:
    """A time that repeats, as when the clocks go back, is matched in order."""
    places: dict[Hashable, list[int]] = defaultdict(list)
    for number in reversed(range(len(given))):
        places[given[number]].append(number)
    return [places[key].pop() if places[key] else None for key in wanted]
