"""Tells the file formats apart."""

import re
from enum import StrEnum
from pathlib import Path

from nnclib.io import _compression
from nnclib.io._lines import read_plain
from nnclib.io._mat_file import is_mat_file
from nnclib.io._text import InputError


class Format(StrEnum):
    """What ``nnclib solve`` reads."""

    HYDROTHERMAL = "hydrothermal"
    DIMACS = "dimacs"
    MATPOWER = "matpower"
    TNTP = "tntp"
    AMPL = "ampl"


_SIGNATURE = re.compile(
    r"^[ \t]*+(?:(?P<dimacs>p[ \t]+[a-z]+[ \t]+\d)"
    r"|(?P<matpower>function\b.*=|\w+\.(?:baseMVA|bus|gen|branch)[ \t]*=)"
    r"|(?P<tntp><NUMBER OF|<END OF METADATA>)"
    r"|(?P<ampl>\Ag\d++(?:[ \t]++\d++)++[ \t]*+(?:#|$)))",
    re.MULTILINE | re.IGNORECASE,
)
_SUFFIXES = {
    ".min": Format.DIMACS,
    ".dmx": Format.DIMACS,
    ".dimacs": Format.DIMACS,
    ".m": Format.MATPOWER,
    ".tntp": Format.TNTP,
}


def recognize(path: Path) -> Format:
    """The format that the content shows. Failing that, the name's, whose reader will explain."""
    if path.is_dir() or (path.name.lower() == "case.toml" and path.is_file()):
        return Format.HYDROTHERMAL
    if _unpacked_name(path).suffix.lower() == ".nl":  # it may be binary, so no text is sought
        return Format.AMPL
    if path.suffix.lower() in (".xlsx", ".xlsm", ".xls", ".ods"):
        return Format.HYDROTHERMAL
    if is_mat_file(path):
        return Format.MATPOWER
    if signature := _SIGNATURE.search(read_plain(path)):
        return Format(str(signature.lastgroup))
    if (suffix := _unpacked_name(path).suffix.lower()) in _SUFFIXES:
        return _SUFFIXES[suffix]
    raise InputError(
        f"{path}: this is not a DIMACS min-cost flow, a MATPOWER case or a TNTP network, "
        "nor a .nl model. For a hydrothermal case, name its folder or its workbook"
    )


def trips_beside(network: Path) -> Path:
    """``X_trips.tntp`` for ``X_net.tntp``. Either may be compressed."""
    plain = _unpacked_name(network)
    endings = network.name.removeprefix(plain.name), "", *_compression.SUFFIXES
    for old, new in ("net", "trips"), ("Net", "Trips"), ("NET", "TRIPS"):
        before, found, after = plain.stem.rpartition(old)
        for ending in endings if found else ():
            if (trips := plain.with_name(before + new + after + plain.suffix + ending)).is_file():
                return trips
    raise InputError(f"{network}: traffic needs two files: nnclib solve NETWORK --trips TRIPS")


def _unpacked_name(path: Path) -> Path:
    return path.with_suffix("") if path.suffix.lower() in _compression.SUFFIXES else path
