import csv
import json

import numpy as np
import pytest

from bayesreg.errors import InputError
from bayesreg.io import read_summary, read_table, write_summary, write_table


def read(tmp_path, content):
    (tmp_path / "a.csv").write_bytes(content)
    return read_table(tmp_path / "a.csv", required=("fixed", "moving"))


def test_a_legacy_code_page_is_read_with_a_warning(tmp_path):
    table = read(tmp_path, "fixed,moving\na,tête\n".encode("cp1252"))
    assert table.rows[0]["moving"] == "tête"
    assert "not UTF-8 (line 2)" in table.warnings[0]


def test_rows_know_their_line(tmp_path):
    table = read(tmp_path, b'sep=;\nFixed;Moving;Note\n\na;b;"two\nlines"\nc;d\n')
    assert [(row.line, row["moving"], row["note"]) for row in table] == [(4, "b", "two\nlines"), (6, "d", "")]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"a.nii,b.nii\n", "no header row with the columns fixed, moving"),
        (b"fixed,moving,Fixed\n", "two columns"),
        (b'fixed,moving\na,"b\nc,d\n', "quote on line 2"),
        (b"PK\x03\x04 a workbook", "Save it as CSV"),
        (b"\x01\x00\x00\x00\x07", "not a text file"),
    ],
)
def test_a_doubtful_table_is_refused(tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, content)


def test_names_stay_text_and_numbers_stay_numbers(tmp_path):
    names = ["=1+1", "+1", "-2+3", "@SUM(A1)", " =1", "a;=1", "Left-Thalamus"]
    write_table([{"name": name, "value": -1.5, "none": np.nan} for name in names], tmp_path / "a.csv")
    rows = list(csv.DictReader((tmp_path / "a.csv").read_text().splitlines()))
    assert [row["name"] for row in rows] == ["'=1+1", "'+1", "'-2+3", "'@SUM(A1)", "' =1", "a;'=1", "Left-Thalamus"]
    assert {(row["value"], row["none"]) for row in rows} == {("-1.5", "")}


def test_accents_are_marked_for_spreadsheets(tmp_path):
    write_table([{"name": "Crâne"}], tmp_path / "a.csv")
    assert (tmp_path / "a.csv").read_bytes() == "name\nCrâne\n".encode("utf-8-sig")


def test_a_summary_is_strict_json_with_versions(tmp_path):
    write_summary({"values": np.array([1.5, np.nan]), "count": np.int64(3)}, tmp_path / "summary.json")
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert (summary["values"], summary["count"], summary["format_version"]) == ([1.5, None], 3, 1)
    assert summary["versions"]["numpy"] == np.__version__


def test_a_newer_summary_is_refused(tmp_path):
    (tmp_path / "summary.json").write_text('{"format_version": 2}')
    with pytest.raises(InputError, match="Upgrade"):
        read_summary(tmp_path / "summary.json")
