import bz2
import gzip
import lzma
import struct
import tracemalloc
import zlib

import pytest

from nnclib.io import InputError, _compression, _mat_file, read_matpower
from nnclib.io._recognition import recognize, trips_beside
from nnclib.io._text import read_text
from tests.io.samples import MATPOWER, NET, TRIPS, write

each_kind = pytest.mark.parametrize("module", [gzip, bz2, lzma])
MEBIBYTE = 1 << 20


def peak_while_refused(read, cause):
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match=cause):
            read()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@each_kind
@pytest.mark.parametrize("kept", [1, MEBIBYTE])
def test_content_is_unpacked_whatever_the_name_and_then_decoded(
    tmp_path, monkeypatch, module, kept
):
    monkeypatch.setattr(_compression, "KEPT_BYTES", kept)
    raw = "Três\r\nMarias".encode("utf-16")
    path = write(tmp_path, "a", module.compress(raw[:7]) + module.compress(raw[7:]))
    assert read_text(path) == "Três\nMarias"


@each_kind
def test_the_limit_is_on_the_unpacked_size(tmp_path, module):
    path = write(tmp_path, "a", module.compress(b"x" * 1000))
    assert len(read_text(path, max_bytes=1000)) == 1000
    with pytest.raises(InputError, match="unpacks to over the limit of 999"):
        read_text(path, max_bytes=999)


@each_kind
def test_a_file_that_unpacks_past_the_limit_is_refused_in_little_memory(tmp_path, module):
    # Its end is damaged, and would give another error if it were reached.
    path = write(tmp_path, "a", module.compress(b"c" * MEBIBYTE) * 2000 + module.compress(b"")[:-1])
    peak = peak_while_refused(lambda: read_text(path, max_bytes=100 * MEBIBYTE), "over the limit")
    assert peak < 60 * MEBIBYTE


def test_so_is_a_mat_file(tmp_path, monkeypatch):
    monkeypatch.setattr(_mat_file, "MAX_BYTES", 30 * MEBIBYTE)
    packed = zlib.compress(bytes(40 * MEBIBYTE))
    header = b"MATLAB 5.0 MAT-file".ljust(124) + b"\0\1IM" + struct.pack("<II", 15, len(packed))
    path = write(tmp_path, "a.mat", header + packed)
    assert peak_while_refused(lambda: read_matpower(path), "over the limit") < 10 * MEBIBYTE


@each_kind
def test_a_cut_or_damaged_file_is_refused(tmp_path, module):
    raw = module.compress(MATPOWER.encode())
    for content in raw[:12], raw[:-1], raw[:60] + bytes([raw[60] ^ 1]) + raw[61:]:
        with pytest.raises(InputError, match=r"a: this \w+ file is cut short"):
            read_text(write(tmp_path, "a", content))
    with pytest.raises(InputError, match="compressed twice"):
        read_text(write(tmp_path, "a", module.compress(raw)))


def test_a_name_counts_without_its_last_suffix(tmp_path):
    assert recognize(write(tmp_path, "a.min.xz", lzma.compress(b"c"))) == "dimacs"
    network = write(tmp_path, "a_net.tntp.gz", gzip.compress(NET.encode()))
    for name in "a_trips.tntp.bz2", "a_trips.tntp", "a_trips.tntp.gz":
        trips = write(tmp_path, name, TRIPS)
        assert trips_beside(network) == trips
