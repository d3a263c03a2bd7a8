"""Road networks and trip tables in the TNTP format."""

import re
import warnings
from decimal import Decimal

import numpy as np

from nnclib.io._lines import (
    Rows,
    error_at,
    naming_lines,
    quoted,
    read_count,
    read_number,
    read_plain,
)
from nnclib.io._text import InputError, StrPath
from nnclib.io._tntp_links import read_links
from nnclib.models import TrafficCase
from nnclib.models._rows import LARGEST_ID, Floats, as_ids, is_first, require

# Published totals are rounded to as few as six digits, even where zeros follow them.
ROUNDED_TOTAL = 5e-6

_TAG = re.compile(r"<([^>]*)>(.*)")
_TRIP = re.compile(r"[\s;]*+(?:origin\s*+([^\s:;]++)|([^\s:;]++)\s*+:\s*+([^\s:;]++))[\s;]*+", re.I)


class _File:
    """The ``<TAG> value`` lines at the top of a file, the comments among them, and the rest."""

    def __init__(self, path: StrPath) -> None:
        self.path, self.last_line = path, 1
        self.tags: dict[str, tuple[int, str]] = {}
        self.comments: list[tuple[int, str]] = []
        self.body: list[tuple[int, str]] = []
        for line, text in enumerate(read_plain(path).split("\n"), 1):
            text, _, comment = text.partition("~")
            if comment and not self.body and text.strip()[:1] in ("", "<"):
                self.comments.append((line, comment))
            if not (text := text.strip()):
                continue
            self.last_line = line
            if not self.body and (tag := _TAG.match(text)):
                self.tags[" ".join(tag[1].upper().split())] = line, tag[2].strip(" \t;")
            else:
                self.body.append((line, text))

    def number(self, tag: str) -> float | None:
        if tag not in self.tags:
            return None
        if not np.isfinite(value := read_number(self.path, *self.tags[tag])):
            raise self.disagreement(tag, "it must be finite")
        return value

    def count(self, tag: str) -> int | None:
        return read_count(self.path, *self.tags[tag], f"<{tag}>") if tag in self.tags else None

    def disagreement(self, tag: str, fact: str) -> InputError:
        line, value = self.tags[tag]
        return error_at(self.path, line, f"<{tag}> is {value}, but {fact}")


def read_tntp(
    network: StrPath,
    trips: StrPath,
    *,
    toll_factor: float | None = None,
    distance_factor: float | None = None,
) -> TrafficCase:
    """Read a ``_net.tntp`` file and its ``_trips.tntp`` file.

    The factors turn tolls and lengths into time. They default to the network file's ``<TOLL
    FACTOR>`` and ``<DISTANCE FACTOR>``, or else to 0. Raises ``InputError``, with the line, for
    a bad file.
    """
    roads = _File(network)
    link_rows, links = _read_links(roads)
    demand = _File(trips)
    trip_rows, (origin, destination, amount) = _read_trips(demand)
    first_thru_node = roads.number("FIRST THRU NODE") or 0.0
    if not (0 <= first_thru_node < LARGEST_ID and first_thru_node.is_integer()):
        raise roads.disagreement("FIRST THRU NODE", "it must be a whole number, 0 or more")
    if toll_factor is None:
        toll_factor = roads.number("TOLL FACTOR") or 0.0
    if distance_factor is None:
        distance_factor = roads.number("DISTANCE FACTOR") or 0.0
    for column, factor in ("toll", toll_factor), ("length", distance_factor):
        if factor and column not in links:
            warnings.warn(f"{network}: there is no {column} column to charge for", stacklevel=2)
    _check_zones(roads, demand, len(np.union1d(origin[amount > 0], destination[amount > 0])))
    with naming_lines({"link": link_rows, "trip": trip_rows}):
        case = TrafficCase(
            **links,
            origin=origin,
            destination=destination,
            trips=amount,
            first_thru_node=int(first_thru_node),
            toll_factor=toll_factor,
            distance_factor=distance_factor,
        )
        is_new = is_first(origin + 1j * destination)
        require("trip", is_new, "zone {} to zone {} is listed twice", origin, destination)
    _check_total(demand, case)
    return case


def _read_links(file: _File) -> tuple[Rows, dict[str, Floats]]:
    for line, text in file.body:
        if text.lower().startswith("origin"):
            raise error_at(file.path, line, "this is a trip table; the network file comes first")
    rows, links = read_links(file.path, file.comments, file.body)
    if not rows.lines:
        raise error_at(file.path, file.last_line, "the file ends before its first link")
    if file.count("NUMBER OF LINKS") not in (None, len(rows.lines)):
        fact = f"the file has {len(rows.lines)} when it ends at line {file.last_line}"
        raise file.disagreement("NUMBER OF LINKS", fact)
    declared, used = file.count("NUMBER OF NODES"), len(np.union1d(links["tail"], links["head"]))
    if declared is not None and declared < used:
        raise file.disagreement("NUMBER OF NODES", f"the links join {used}")
    return rows, links


def _read_trips(file: _File) -> tuple[Rows, Floats]:
    rows, origins = Rows(file.path), Rows(file.path)
    for line, text in file.body:
        position, end = 0, len(text.rstrip("; \t"))
        while position < end:
            entry = _TRIP.match(text, position)
            if not entry or not (entry[1] or origins.texts):
                wanted = "'DESTINATION : TRIPS;'" if origins.texts else "'Origin ZONE'"
                cause = f"expected {wanted}, but found {quoted(text[position:])}"
                raise error_at(file.path, line, cause)
            if entry[1]:
                origins.add(line, entry[1])
            else:
                rows.add(line, f"{origins.texts[-1]} {entry[2]} {entry[3]}")
            position = entry.end()
    if not origins.lines and file.number("TOTAL OD FLOW") != 0:
        raise error_at(file.path, file.last_line, "the file ends before its first 'Origin ZONE'")
    with naming_lines({"trip": origins}):
        as_ids("trip", "origin", origins.numbers("origin")[:, 0])
    return rows, rows.numbers("origin destination trips").T


def _check_zones(roads: _File, demand: _File, used: int) -> None:
    tag = "NUMBER OF ZONES"
    counts = roads.count(tag), demand.count(tag)
    for file, declared in (demand, counts[1]), (roads, counts[0]):
        if declared is not None and declared < used:
            raise file.disagreement(tag, f"the trips use {used}; are the two files a pair?")
    if None not in counts and counts[0] != counts[1]:
        fact = f"{roads.path} has {counts[0]}; this is harmless if the two files are a pair"
        warnings.warn(str(demand.disagreement(tag, fact)), stacklevel=3)


def _check_total(demand: _File, case: TrafficCase) -> None:
    """The total is all that shows a trip table to be cut short."""
    tag = "TOTAL OD FLOW"
    if (declared := demand.number(tag)) is None:
        return
    last_digit = 10.0 ** min(int(Decimal(demand.tags[tag][1]).as_tuple().exponent), 300)
    total, between_zones = case.trips.sum(), case.trips[case.origin != case.destination].sum()
    error = min(abs(declared - total), abs(declared - between_zones))
    if error > max(last_digit / 2, ROUNDED_TOTAL * declared):
        raise demand.disagreement(
            tag,
            f"the trips add up to {total:.10g} when the file ends at line {demand.last_line}. "
            "If it is not cut short, correct or delete this line",
        )
