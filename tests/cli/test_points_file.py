import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from keras_shotgun.basics.spreadsheets import as_text
from keras_shotgun.cli.points_file import read_points

CLEAN = "t,x1,x2\n0.5,1.25,-2\n0,1300.5,4e-3\n"
SAVED_FORMS = {
    "clean": CLEAN.encode(),
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16 with tabs": CLEAN.replace(",", "\t").encode("utf-16"),
    "UTF-16 unmarked": CLEAN.encode("utf-16-be"),
    "old Mac lines": CLEAN.replace("\n", "\r").encode(),
    "decimal commas": b"t;x1;x2\r\n0,5;1,25;-2\r\n0;1.300,5;4e-3\r\n",
    "quoted thousands": b't,x1,x2\n0.5,1.25,-2\n0,"1,300.50",0.004\n',
    "declared separator": b"sep=;\n" + CLEAN.replace(",", ";").encode(),
    "title and empty rows": b"Points, 2026\n\nt,x1,x2\n,,\n0.5,1.25,-2\n\n0,1300.5,4e-3\n,,\n",
    "case, spaces, order": b" X2 , T ,X1\n-2, 0.5, 1.25\n0.004, 0, 1300.5\n",
    "own names": CLEAN.replace("x1", "spot").replace("x2", "rate").encode(),
    "index column": b",t,x0,x1\n0,0.5,1.25,-2\n1,0,1300.5,4e-3\n",
    "brackets": CLEAN.replace("-2", "(2.0)").encode(),
    "trailing minus": b"t;x1;x2\n0,5;1,25;2,00-\n0;1.300,5;4e-3\n",
    "fenced": f"The points, 2 in all:\n```csv\n{CLEAN}```\nGood luck, 007\n".encode(),
    "Markdown": b"```\n| t | x1 | x2 |\n|:--|---|--:|\n|0.5|1.25|-2|\n| 0 | 1300.5 | 4e-3 |\n```",
    "minus sign": CLEAN.replace("-2", "\u22122").encode(),
}


@pytest.mark.parametrize("form", SAVED_FORMS)
def test_every_saved_form_reads_the_same(form, tmp_path):
    (tmp_path / "points.csv").write_bytes(SAVED_FORMS[form])
    points = read_points(tmp_path / "points.csv", 2)
    assert points.t.tolist() == [0.5, 0]
    assert points.x.tolist() == [[1.25, -2], [1300.5, 0.004]]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("x1,x2\n1,2\n\n3,abc\n", r"row 4, column 2 \(x2\): 'abc'"),
        ("x1,x2\n1,\n", r"row 2, column 2 \(x2\): the cell is empty"),
        ("x1,x2\n1,(-2)\n", "not a finite number"),
        ("x1,x2\n1,nan\n", "not a finite number"),
        ("1,abc\n3,4\n", r"row 1, column 2"),
        ("x1,x2\nabc,def\n3,4\n", r"row 2, column 1"),
        ("x1,x2\n1,5,2,5\n", "row 2 has 4 cells"),
        ("x1;x2\n1.234;2\n", "ambiguous.*--decimal"),
        ("id,x1,x2\na,1,2\nTotal,1,2\n", "row 3 is a total"),
        ("x1,x3\n1,2\n", "needs x1 to x2"),
        ("1,2,3\n", "3 columns and no header"),
        ("x1,x2\n", "no row of numbers"),
        ("", "no row of numbers"),
        ("x1,x2\n1,2\n#N/A,#N/A\n3,4\n", "row 3, column 1"),
        ("spot,rate\nn/a,n/a\n3,4\n", "row 2, column 1"),
        ('x1,x2,note\n1,2,"oops\n3,4,b\n5,6,c\n', "quot"),
        ("x1,x2,time_to_maturity\n1,2,0.25\n", "may or may not be the time"),
        ("PK\x03\x04", "Save the table as CSV"),
    ],
)
def test_a_bad_file_names_the_cause(content, message, tmp_path):
    (tmp_path / "points.csv").write_text(content)
    with pytest.raises(ValueError, match=message):
        read_points(tmp_path / "points.csv", 2)


@given(
    st.integers(1, 4).flatmap(
        lambda dim: st.lists(
            st.lists(st.floats(-1e9, 1e9), min_size=dim, max_size=dim), min_size=1, max_size=4
        )
    ),
    st.sampled_from([(",", "."), (";", ","), ("\t", "."), ("\t", ",")]),
)
def test_what_pandas_writes_reads_back(tmp_path_factory, rows, marks):
    path = tmp_path_factory.mktemp("points") / "points.csv"
    names = [f"x{i + 1}" for i in range(len(rows[0]))]
    pd.DataFrame(rows, columns=names).to_csv(path, sep=marks[0], decimal=marks[1], index=False)
    np.testing.assert_array_equal(read_points(path, len(names), marks[1]).x, rows)


@pytest.mark.parametrize(
    ("label", "encoding"), [("\xe9t\xe9", "cp1252"), ("\u0446\u0435\u043d\u0430", "cp1251")]
)
def test_a_code_page_is_never_guessed(label, encoding, tmp_path):
    (path := tmp_path / "points.csv").write_bytes(f"name,x1\n{label},2\n".encode(encoding))
    with pytest.raises(ValueError, match="not UTF-8.*--encoding"):
        read_points(path, 1)
    assert read_points(path, 1, encoding=encoding).cells["name"].tolist() == [label]


def test_skipped_titles_are_reported(tmp_path, capsys):
    (tmp_path / "points.csv").write_text("Desk 4\nx1,x2\n1,2\n")
    assert len(read_points(tmp_path / "points.csv", 2).x) == 1
    assert "above the table" in capsys.readouterr().err


def test_text_stays_text():
    table = as_text(pd.DataFrame({"=name": ["=1+1", "@a", "-2", "007"]}))
    assert table.to_dict("list") == {"'=name": ["'=1+1", "'@a", "-2", "007"]}
