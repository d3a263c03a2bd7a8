"""The table of links in a TNTP network file: its headings, its cells and its columns."""

import re
from collections import Counter
from collections.abc import Sequence

import numpy as np

from nnclib.io._lines import Rows, error_at
from nnclib.io._text import StrPath
from nnclib.models._rows import Floats

Line = tuple[int, str]

# The format's own order, and the spellings of each heading in lower case, without punctuation.
_HEADINGS = {
    "tail": "initnode init initialnode tail tailnode from fromnode start startnode anode",
    "head": "termnode term terminalnode head headnode to tonode end endnode bnode",
    "capacity": "capacity cap",
    "length": "length distance",
    "free_flow_time": "freeflowtime freeflowtraveltime freeflow fftime fft fftt ftime time",
    "b": "b alpha",
    "power": "power",
    "speed": "speed speedlimit freeflowspeed",
    "toll": "toll tolls",
    "type": "type linktype",
    "critical_speed": "criticalspeed",
    "lanes": "lanes",
    "beta": "beta",
}
_COLUMN = {spelling: name for name, words in _HEADINGS.items() for spelling in words.split()}
_STANDARD = tuple(_HEADINGS)[:9]
_REQUIRED = _STANDARD[:7]
_USED = (*_REQUIRED, "toll")
LONGEST_HEADING = 4
"""In words, as in "free flow travel time"."""
LEAST_KNOWN = 4
"""A comment that names fewer columns than this is not a line of headings."""


def read_links(
    path: StrPath, comments: Sequence[Line], body: Sequence[Line]
) -> tuple[Rows, dict[str, Floats]]:
    """The links' lines, and their columns by name. ``comments`` are those above the first link."""
    if body and _names(body[0][1]):
        comments, body = [*comments, body[0]], body[1:]
    texts = [(line, row) for line, text in body for row in text.split(";") if row.strip()]
    if not texts:
        return Rows(path), {}
    candidates = [(line, names) for line, text in reversed(comments) if (names := _names(text))]
    width = _width([row for _, row in texts], [len(names) for _, names in candidates])
    places = _places(path, candidates, width)
    rows = Rows(path)
    for line, row in texts:
        if len(cells := _cells(row, width)) != width:
            wanted = (
                ", as in the others" if width > len(_REQUIRED) else f" ({', '.join(_REQUIRED)})"
            )
            raise error_at(path, line, f"{len(row.split())} values, but expected {width}{wanted}")
        rows.add(line, " ".join(cells[place] or "nan" for place in places.values()))
    links = dict(zip(places, rows.numbers().T, strict=True))
    # A link with no capacity and a gap in its data is a placeholder, such as a one-way's reverse.
    is_unusable = (links["capacity"] == 0) & np.isnan([*links.values()]).any(axis=0)
    links["free_flow_time"] = np.where(is_unusable, np.inf, links["free_flow_time"])
    for name, values in links.items():
        is_given = ~np.isnan(values) | (links["free_flow_time"] == np.inf)
        if not is_given.all():
            cause = f"{name} is empty or NaN, but the link is open"
            raise error_at(path, rows.lines[np.argmin(is_given)], cause)
    return rows, links


def _names(text: str) -> list[str]:
    """The column under each heading, "" if it is unknown. Other text gives an empty list."""
    text = re.sub(r"\([^()]*\)|\[[^][]*\]|[^\w\s]|_", "", text[:1000].lower())
    names: list[str] = []
    for cell in text.split("\t"):
        words, found = cell.split(), []
        while words:
            sizes = range(LONGEST_HEADING, 0, -1)
            size = next((n for n in sizes if "".join(words[:n]) in _COLUMN), 1)
            found.append(_COLUMN.get("".join(words[:size]), ""))
            del words[:size]
        # Where tabs part the headings, one such as "toll class" is a single unknown column.
        names += [""] if "" in found and text.count("\t") >= LEAST_KNOWN else found
    if names[:2] == ["", "b"]:  # the ends are called A and B
        names[1] = ""
    names = [("b" if "power" in names else "power") if n == "beta" else n for n in names]
    known = set(names) - {""}
    is_prose = 2 * len(known) <= len(names) and len(known) < len(_REQUIRED)
    return [] if is_prose or len(known) < LEAST_KNOWN else names


def _cells(row: str, width: int) -> list[str]:
    """A row's values. Only if they are too few do two tabs in a row mark an empty cell."""
    if len(words := row.split()) >= width or "\t" not in row:
        return words
    cells = [cell.strip() for cell in row.lstrip().rstrip(" ").removesuffix("\t").split("\t")]
    return cells if len(words) == sum(map(bool, cells)) else words


def _width(rows: list[str], headed: list[int]) -> int:
    """The number of columns that every row fits. Failing that, the most usual number."""
    counts = Counter(len(row.split()) for row in rows)
    fitting = (n for n in (*headed, max(counts)) if all(len(_cells(r, n)) == n for r in rows))
    return max(next(fitting, counts.most_common(1)[0][0]), len(_REQUIRED))


def _places(path: StrPath, candidates: list[tuple[int, list[str]]], width: int) -> dict[str, int]:
    """Where each column is: under its heading, or else in its standard place if that is free."""
    fitting = [each for each in candidates if len(each[1]) == width]
    fitting += [each for each in candidates if sum(map(bool, each[1][:7])) >= 6]
    line, names = fitting[0] if fitting else (0, list(_STANDARD))
    names, places = [*names, *[""] * width][:width], {}
    for name in _USED:
        if names.count(name) > 1:
            raise error_at(path, line, f"two columns are headed as {name}")
        if name in names:
            places[name] = names.index(name)
        elif name in _REQUIRED and not names[_STANDARD.index(name)]:
            places[name] = _STANDARD.index(name)
        elif name not in ("length", "toll"):
            raise error_at(path, line, f"no column is headed {name}")
    return places
