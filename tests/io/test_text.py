import json

import numpy as np
import pytest

from nnclib.io import InputError
from nnclib.io._text import json_text, prepare_output, read_text, write_atomically
from tests.io.samples import write


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "cp1252", "utf-16", "utf-16-be"])
def test_every_usual_encoding_gives_the_same_text(tmp_path, encoding):
    path = write(tmp_path, "a", "Três Marias\r\n€ 5\r".encode(encoding))
    assert read_text(path) == "Três Marias\n€ 5\n"


def test_another_code_page_can_be_named(tmp_path):
    assert read_text(write(tmp_path, "a", "Łódź".encode("cp1250")), encoding="cp1250") == "Łódź"


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"PK\x03\x04", "zip"),
        (b"one\ntwo\0\0\0", "line 2: binary"),
        ("text".encode("utf-16")[:-1], "cut short"),
        (b"x" * 101, "over the limit of 100"),
    ],
)
def test_what_is_not_text_is_refused(tmp_path, content, cause):
    with pytest.raises(InputError, match=cause):
        read_text(write(tmp_path, "a", content), max_bytes=100)


def test_a_missing_file_and_a_folder_are_named(tmp_path):
    with pytest.raises(InputError, match="absent: no such file"):
        read_text(tmp_path / "absent")
    with pytest.raises(InputError, match="a folder"):
        read_text(tmp_path)


def test_a_failed_write_keeps_the_old_file_and_leaves_nothing_behind(tmp_path, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    path = write(tmp_path, "a", "old")
    monkeypatch.setattr("os.fsync", full)
    with pytest.raises(OSError, match="No space"):
        write_atomically(path, "new")
    assert [each.read_text() for each in tmp_path.iterdir()] == ["old"]


def test_json_has_null_for_what_is_not_finite():
    assert json.loads(json_text({"a": np.array([np.inf, 1.0])})) == {"a": [None, 1.0]}


def test_output_may_not_replace_an_input_even_through_a_link(tmp_path):
    source = write(tmp_path, "flows.csv", "input")
    (tmp_path / "link").symlink_to(tmp_path)
    with pytest.raises(InputError, match="would replace"):
        prepare_output(tmp_path / "link", ["flows.csv"], [source])
    with pytest.raises(InputError, match="needs a folder"):
        prepare_output(source, [], [])
