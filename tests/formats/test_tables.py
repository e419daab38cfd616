import numpy as np
import pytest
from scipy import sparse

from bmnet.formats.tables import read_data
from tests.formats.helpers import TABLE, TABLE_VALUES, assert_refused, mat5, mat73, npz, put

BITS = np.array([[0, 1, 1], [1, 0, 0]], np.uint8)
WITH_NA = TABLE.replace(",,", ",NA,")


@pytest.mark.parametrize("width", [None, 4])
@pytest.mark.parametrize(
    "text",
    [
        *(TABLE.replace(",", mark) for mark in (",", ";", "\t", "|", ", ", ",\t")),
        *(TABLE.replace(",,", f",{word},") for word in ("nan", "NA", "#N/A", "?", '""')),
        WITH_NA.replace(",", "  "),
        TABLE.replace(",", ";").replace("1", "1,0"),
        TABLE.replace("1", "TRUE").replace("0", "False"),
        TABLE.replace("1", '"1"'),
        'a,"b, c",d,e\n' + TABLE,
        "Survey 2024,,,\n,,,\na,b,c,d\n" + TABLE,
        "Table 1\n" + WITH_NA.replace(",", " "),
        "Survey,,,\n,,,\n" + TABLE,
        f"```\n{TABLE}```\n",
        "a,b,c,d\n" + TABLE.replace("\n", ",\n"),
        "a,b,c,d\n" + "".join(f"case,{line}\n" for line in TABLE.split()),
        "sep=;\n" + TABLE.replace(",", ";"),
        "0,1,2,3\n" + TABLE,
        "1,2,3,4\n" + TABLE,
        "a,b,c,d,\n" + TABLE.replace("\n", ",\n"),
        "".join(f"{i},{line}\n" for i, line in enumerate(TABLE.split())),
        '"a" "b" "c" "d"\n"1" 0 1 1 0\n"2" 1 NA 0 1\n"3" 1 1 0 0\n',
    ],
)
def test_spellings_of_one_table(tmp_path, text, width):
    found = read_data(put(tmp_path, "d.txt", text), width=width)
    np.testing.assert_array_equal(found, TABLE_VALUES)


@pytest.mark.parametrize("known", [True, False])
@pytest.mark.parametrize("index", [True, False])
@pytest.mark.parametrize("named", [True, False])
@pytest.mark.parametrize("shape", [(1, 3), (2, 4), (3, 4), (3, 2), (3, 1)], ids=str)
def test_what_pandas_writes(tmp_path, shape, named, index, known):
    pandas = pytest.importorskip("pandas")
    values = TABLE_VALUES[: shape[0], : shape[1]]
    frame = pandas.DataFrame(values, columns=list("abcd")[: shape[1]] if named else None)
    frame.to_csv(tmp_path / "d.csv", index=index)
    width = shape[1] if known else None
    if shape[1] <= 2 and not named and not index:
        with pytest.warns(UserWarning, match="d.csv: Line 1 is read as data"):
            read_data(tmp_path / "d.csv", width=width)
    else:
        np.testing.assert_array_equal(read_data(tmp_path / "d.csv", width=width), values)


@pytest.mark.parametrize(
    ("text", "width", "expected"),
    [
        ("1,0,1", None, [[1, 0, 1]]),
        ("1\n-1\n", None, [[1], [-1]]),
        ("0,1,1\n1,0,0\n", None, [[0, 1, 1], [1, 0, 0]]),
        (",0,1\n0,1,1\n", 3, [[np.nan, 0, 1], [0, 1, 1]]),
        ("\t1\n0\t\n", None, [[np.nan, 1], [0, np.nan]]),
        ("1,0,\n0,0,\n", 2, [[1, 0], [0, 0]]),
        ("1,0,\n0,0,\n", 3, [[1, 0, np.nan], [0, 0, np.nan]]),
        ("NA,NA\n1,0\n", None, [[np.nan, np.nan], [1, 0]]),
        (",a,b\nann,1,0\nbob,0,0\n", None, [[1, 0], [0, 0]]),
        ("255,0.5\n", None, [[255, 0.5]]),
    ],
)
def test_small_tables(tmp_path, text, width, expected):
    np.testing.assert_array_equal(read_data(put(tmp_path, "d", text), width=width), expected)


@pytest.mark.parametrize(
    ("text", "width", "pattern"),
    [
        ("a,b\n", None, "no rows"),
        ("0,1,2\n", None, "no rows"),
        ("O,1,1\n1,0,0\n", None, "Line 1, column 1: 'O'"),
        ("1,0\n\n0,inf\n", None, "Line 3, column 2"),
        (TABLE + "1", None, "Line 4 has 1 cells"),
        (TABLE + "#DIV/0!,1,0,0\n", None, "Line 4, column 1"),
        ("1 0 0 1\n" + TABLE, None, "Line 1"),
        (TABLE[:-3], None, "Line 3 has 3 cells"),
        (TABLE + ",,,\n", 4, "Line 4 has only empty cells"),
        ("1,0,\n0,0,\n", None, "stray delimiter"),
        (TABLE, 3, "Transposing"),
        (TABLE, 5, r"\(rows, 5\)"),
    ],
)
def test_bad_text(tmp_path, text, width, pattern):
    assert_refused(read_data, put(tmp_path, "d.csv", text), pattern, width=width)


@pytest.mark.parametrize("save", [lambda arrays: npz(**arrays), mat5, mat73])
def test_named_arrays(tmp_path, save):
    one = put(tmp_path, "one", save({"x": BITS}))
    np.testing.assert_array_equal(read_data(one), BITS, strict=True)
    two = put(tmp_path, "two", save({"test": BITS, "train": 1 - BITS}))
    np.testing.assert_array_equal(read_data(two, key="test", width=3), BITS, strict=True)
    assert_refused(read_data, two, "several.*--key.*'test', 'train'")
    assert_refused(read_data, two, "no array 'x'", key="x")


def test_sparse_matlab_data(tmp_path):
    path = put(tmp_path, "d.mat", mat5({"x": sparse.csc_array(BITS > 0)}))
    np.testing.assert_array_equal(read_data(path), BITS)


def test_npy(tmp_path):
    def saved(array):
        np.save(tmp_path / "d.npy", array)
        return tmp_path / "d.npy"

    np.testing.assert_array_equal(read_data(saved(BITS.T > 0)), BITS.T > 0, strict=True)
    assert read_data(saved(BITS[0])).shape == (1, 3)
    assert read_data(saved(BITS[0]), width=1).shape == (3, 1)
    assert read_data(saved(BITS[:0]), width=3).shape == (0, 3)
    assert_refused(read_data, saved(BITS), "leave out the key", key="x")
    assert_refused(read_data, saved(BITS[None]), "Reshape")
    assert_refused(read_data, saved(BITS.astype(object)), "pickle")
    assert_refused(read_data, saved(BITS.astype(str)), "must hold numbers")
