"""Tables as they are written, against the standard library's writer and reader."""

import csv
import io

import numpy as np
import pytest

from nnclib.io._csv import write_table


def written(tmp_path, *columns):
    write_table(path := tmp_path / "t.csv", ["a"] * len(columns), columns)
    with path.open(encoding="utf-8-sig", newline="") as file:
        return list(csv.reader(file))[1:]


def test_tables_keep_digits_and_never_hold_a_formula(tmp_path):
    rows = written(tmp_path, ["=1+1", "São, J", "-x"], [np.float64(1 / 3), np.nan, -2])
    assert rows == [["'=1+1", repr(1 / 3)], ["São, J", ""], ["'-x", "-2"]]


def test_the_bytes_are_those_of_the_standard_writer(tmp_path):
    generator, size = np.random.default_rng(0), 500
    names = ["".join(generator.choice([*'ab ,";\n'], generator.integers(5))) for _ in range(size)]
    reals = generator.choice(generator.normal(size=99) * 10.0 ** np.arange(-49, 50), size)
    counts, header = generator.integers(-9, 9, size), ["a,b", 'say "c"', "d"]
    write_table(tmp_path / "t.csv", header, [np.array(names, object), reals, counts])
    rows = zip(names, reals.tolist(), counts.tolist(), strict=True)
    csv.writer(expected := io.StringIO()).writerows([header, *rows])
    assert (tmp_path / "t.csv").read_bytes() == expected.getvalue().encode()


@pytest.mark.parametrize("kind", [list, np.array])
def test_zero_has_no_sign_and_a_missing_number_is_empty(tmp_path, kind):
    rows = written(tmp_path, kind([-0.0, np.nan, 0.0, -np.inf, np.nan]), range(5))
    assert [row[0] for row in rows] == ["0.0", "", "0.0", "-inf", ""]


def test_equal_values_of_different_types_keep_their_own_forms(tmp_path):
    rows = written(tmp_path, [1, 1.0, True, "1", None], range(5))
    assert [row[0] for row in rows] == ["1", "1.0", "True", "1", ""]


def test_a_table_may_have_no_rows(tmp_path):
    assert written(tmp_path, np.empty(0), []) == []
