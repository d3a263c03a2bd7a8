"""The header and the segments of a .nl file, as D. M. Gay's "Writing .nl Files" gives them."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from nnclib.io._text import InputError, read_bytes, read_text
from nnclib.io.ampl._expressions import ExpressionReader, Operand
from nnclib.io.ampl._sources import CUT_SHORT, BinarySource, Source, TextSource

HEADER_LINES = 10
_BINARY_HEADER = re.compile(rb"b(?:[^\n]*\n){%d}" % HEADER_LINES)
_BYTE_ORDERS = {0: "=", 1: "<", 2: ">"}
# These suffixes state special ordered sets, without which the model would be another one.
_SOS_SUFFIXES = "sos", "sosno"

Terms = tuple[list[int], list[float]]
"""Variables and their coefficients."""


@dataclass(frozen=True)
class Header:
    """What the first ten lines say. ``options`` are echoed in the .sol file."""

    options: list[str]
    n_variables: int
    n_rows: int
    n_objectives: int
    n_defined: int
    n_terms: dict[str, int]
    arithmetic: int


def read_names(path: Path, suffix: str, count: int, default: str) -> list[str]:
    """The names in a file beside the model. Failing that, AMPL's own, which count from 1."""
    beside = path.with_name((path.name.rpartition(".nl")[0] or path.stem) + suffix)
    given = read_text(beside).splitlines() if beside.is_file() else []
    if len(given) >= count:  # a shorter file is another model's
        return [name.strip() for name in given[:count]]
    return [f"{default}[{number + 1}]" for number in range(count)]


def _read_header(source: TextSource, n_bytes: int) -> Header:
    def counts(least: int, most: int) -> list[int]:
        line = source.line() or source.fail(CUT_SHORT)
        numbers = source.items(line, "i" * len(line.split()))
        if len(numbers) < least or min(numbers) < 0:
            source.fail(f"expected {least} counts or more, but found {line[:60]!r}")
        return [*numbers, *[0] * most][:most]

    def refuse(count: int, what: str, remedy: str = "") -> None:
        if count:
            source.fail(f"{what} are not supported, and the model has {count:,}{remedy}")

    if not re.fullmatch(r"[gb] *\d*(\s+[-+.\deE]+)*", first := source.line()):
        source.fail(f"this is not a .nl file, which starts with g or b, but has {first[:20]!r}")
    n_variables, n_rows, n_objectives, _, _, n_logical = counts(3, 6)
    if max(n_variables, n_rows, n_objectives) > n_bytes:  # each needs a record
        source.fail(f"the file is too short for these counts; {CUT_SHORT}")
    refuse(n_logical, "logical constraints")
    refuse(sum(counts(2, 4)[2:]), "complementarity constraints")
    counts(2, 2)
    in_rows, in_objectives, in_both = counts(2, 3)
    _, n_functions, arithmetic = counts(2, 3)
    refuse(n_functions, "external functions")
    if first[0] == "b" and arithmetic not in _BYTE_ORDERS:
        source.fail(f"arithmetic of kind {arithmetic} is not IEEE's; write the file as text")
    # The variables come in four groups, by where they are nonlinear. Each ends with its integers.
    n_binary, n_general, *n_nonlinear = counts(2, 5)
    ends = in_both, in_rows, max(in_rows, in_objectives), n_variables
    integers = [*n_nonlinear, n_binary + n_general]
    if any(integers):
        place = next(end - count for end, count in zip(ends, integers, strict=True) if count)
        names = read_names(source.path, ".col", n_variables, "_svar")
        example = f", such as {names[place]}" if 0 <= place < n_variables else ""
        refuse(sum(integers), "integer variables", f"{example}; fix them or relax them")
    n_terms = dict(zip("JG", counts(2, 2), strict=True))
    counts(2, 2)
    sizes = n_variables, n_rows, n_objectives, sum(counts(5, 5))
    return Header(first[1:].split(), *sizes, n_terms, arithmetic)


class Segments:
    """All that a .nl file says. A row or an objective is its expression plus its linear terms."""

    def __init__(self, path: Path) -> None:
        data = read_bytes(path)
        self._source: Source
        if binary := _BINARY_HEADER.match(data):
            self.header = _read_header(TextSource(path, binary[0].decode("latin-1")), len(data))
            order = _BYTE_ORDERS[self.header.arithmetic]
            self._source = BinarySource(path, data, binary.end(), order)
        elif not data:
            raise InputError(f"{path}, line 1: the file is empty")
        else:
            self._source = TextSource(path, read_text(path))
            self.header = _read_header(self._source, len(data))
        self.reader = ExpressionReader(self._source, self.header.n_variables)
        self.expressions: dict[str, dict[int, Operand]] = {"C": {}, "O": {}}
        self.terms: dict[str, dict[int, Terms]] = {"J": {}, "G": {}}
        self.bounds: dict[str, np.ndarray] = {}
        self.is_maximized: dict[int, bool] = {}
        self.initial: dict[int, float] = {}
        with np.errstate(all="ignore"):
            while letter := self._source.letter():
                self._read_segment(letter)
        self._require_complete()

    def _read_segment(self, letter: str) -> None:
        source, header = self._source, self.header
        if letter in "CO":
            number, *sense = source.rest("i" if letter == "C" else "ii")
            self._require_new(letter, number, self.expressions[letter])
            if sense:
                self.is_maximized[number] = sense[0] != 0
            self.expressions[letter][number] = self.reader.read()
        elif letter in "JG":
            number, count = source.rest("ii")
            self._require_new(letter, number, self.terms[letter])
            self.terms[letter][number] = source.pairs(count, header.n_variables, "variable")
        elif letter == "V":
            self._read_defined_variable()
        elif letter in "rb":
            source.rest("")
            if letter in self.bounds:
                source.fail(f"the segment {letter} comes twice")
            count = header.n_rows if letter == "r" else header.n_variables
            self.bounds[letter] = np.array([source.bounds() for _ in range(count)]).reshape(-1, 2)
        elif letter == "x":
            given = source.pairs(source.rest("i")[0], header.n_variables, "variable")
            self.initial.update(zip(*given, strict=True))
        elif letter in "dkS":
            self._skip(letter)
        elif letter in "FL":
            kind = "external functions" if letter == "F" else "logical constraints"
            source.fail(f"{kind} are not supported")
        else:
            source.fail(f"no segment starts with {letter!r}")

    def _require_new(self, letter: str, number: int, seen: dict) -> None:
        if letter in "CJ":
            self._source.index(number, self.header.n_rows, "constraint")
        else:
            self._source.index(number, self.header.n_objectives, "objective")
        if number in seen:
            self._source.fail(f"the segment {letter}{number} comes twice")

    def _read_defined_variable(self) -> None:
        source, reader, first = self._source, self.reader, self.header.n_variables
        number, count, _ = source.rest("iii")
        if not first <= number < first + self.header.n_defined or number in reader.defined:
            source.fail(f"{number} is not the number of a new defined variable")
        variables, weights = source.pairs(count, first + self.header.n_defined, "variable")
        operands = [*map(reader.variable, variables), reader.read()]
        reader.defined[number] = reader.combine(operands, [*weights, 1.0])

    def _skip(self, letter: str) -> None:
        """Initial duals, column counts and suffixes, none of which a solve needs."""
        source = self._source
        if letter == "S":
            kind, count, name = source.rest("iiw")
            layout = "id" if kind & 4 else "ii"
            if name in _SOS_SUFFIXES and count:
                source.fail("special ordered sets (SOS constraints) are not supported")
        else:
            (count,), layout = source.rest("i"), "id" if letter == "d" else "i"
        source.skip(count, layout)

    def _require_complete(self) -> None:
        header, fail = self.header, self._source.fail
        for letter, count in ("C", header.n_rows), ("O", header.n_objectives):
            for number in range(count) if len(self.expressions[letter]) < count else ():
                if number not in self.expressions[letter]:
                    fail(f"the segment {letter}{number} is missing; {CUT_SHORT}")
        for letter, count in ("r", header.n_rows), ("b", header.n_variables):
            if len(self.bounds.setdefault(letter, np.empty((0, 2)))) < count:
                fail(f"the segment {letter} is missing; {CUT_SHORT}")
        for letter, count in header.n_terms.items():
            if (found := sum(len(each) for each, _ in self.terms[letter].values())) < count:
                fail(f"the {letter} segments have {found:,} of {count:,} terms; {CUT_SHORT}")
