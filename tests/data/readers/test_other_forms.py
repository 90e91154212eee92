"""Forms that spreadsheets, R, Vowpal Wabbit and LIBSVM's relatives give to data."""

import numpy as np
import pandas as pd
import pytest
import vowpalwabbit
from numpy.testing import assert_allclose
from sklearn.feature_extraction.text import TfidfVectorizer

from adaprox.core.errors import InputError
from adaprox.data import DataConfig, from_arrays, load
from adaprox.data.cells import Column, as_cells

pytestmark = [pytest.mark.quick, pytest.mark.integration]


@pytest.mark.parametrize(
    ("cell", "decimal", "value"),
    [
        ("$1,250.00", ".", 1250),
        ("1.250,00 €", ",", 1250),
        ("12.5%", ".", 0.125),
        ("12,5 %", ",", 0.125),
        ("(3.5)", ".", -3.5),
        ("($3.50)", ".", -3.5),
        ("-£7", ".", -7),
        ("#DIV/0!", ".", np.nan),
    ],
)
def test_numbers_as_spreadsheets_show_them(read, cell, decimal, value):
    assert_allclose(Column(as_cells([cell]), "file", decimal=decimal).numbers(), [value])
    content = f"x;y\n{cell};a\n{cell};a\n2;b\n3;b\n"
    assert "'x': number" in read(content).notes[-1]


def test_two_currencies_in_a_column_are_refused(read):
    with pytest.raises(InputError, match=r"line 3, column 'x': '5 €' is not in '\$'"):
        read("x,y\n$4,a\n5 €,b\n")


@pytest.mark.parametrize(
    ("name", "is_ignored"),
    [("CustomerID", True), ("OrderId", True), ("Unnamed: 0", True), ("", True), ("paid", False)],
)
def test_keys_are_ignored_and_said_to_be(read, name, is_ignored):
    rows = "".join(f"{1000 + 7 * i},{i % 3},{i % 2}\n" for i in range(30))
    notes = read(f"{name},x,y\n{rows}").notes
    assert any("ignored, as it holds identifiers" in note for note in notes) == is_ignored


BODY = "39,clerk,yes\n50,cook,no\n38,cook,no\n41,clerk,yes\n"


@pytest.mark.parametrize(
    "content",
    [
        "Export of 3 March\n" + BODY,
        "Export of 3 March,,\n\n" + BODY,
        "PAR1,PAR2,y\n" + BODY,
        "age,job,y\n" + "".join(f"{i},{row}" for i, row in enumerate(BODY.splitlines(True), 1)),
        '"age" "job" "y"\n'
        + "".join(
            f'"{i}" {row.replace(",", " ")}' for i, row in enumerate(BODY.splitlines(True), 1)
        ),
    ],
    ids=["title", "padded-title", "like-parquet", "row-names", "write.table"],
)
def test_more_ways_of_saving_a_table(read, write, content):
    data = read(content)
    assert data.train.targets.tolist() == [1, 0, 0, 1] and data.encoder.width == 3
    assert (data.encoder.read(write(content)) != data.train.features).nnz == 0


def test_the_training_files_code_page_is_tried_first(read, write):
    towns = ["Łódź", "Kraków", "Gdańsk", "Białystok", "Częstochowa", "Poznań", "Wrocław"]
    rows = [
        f"{town},to miasto jest bardzo piękne i ma dużo zabytków,{i % 2}\n"
        for i, town in enumerate(towns * 9)
    ]
    data = read(("miasto,opis,y\n" + "".join(rows)).encode("cp1250"))
    assert "łódź" in data.encoder.table.columns[1].terms
    features = data.encoder.read(write("miasto,opis\nPoznań,\nWrocław,\n".encode("cp1250")))
    assert features.sum(axis=1).tolist() == [1, 1]


def test_vowpal_wabbits_text_is_read_as_it_reads_it(read):
    lines = [
        "1 2.0 'tag |user age:0.3 city=x |item red",
        "-1 |user:2 age:4 new | bare:-1",
        "1 id|item red red",
    ]
    data = read("\n".join(lines))
    assert data.train.weights.tolist() == [2, 1, 1] and data.train.targets.tolist() == [1, 0, 1]
    assert data.encoder.feature_name(0) == "user^age"
    theirs = vowpalwabbit.Workspace("--noconstant --quiet")
    for line, row in zip(lines, data.train.features.toarray(), strict=True):
        values = pd.DataFrame(theirs.example(line).iter_features()).groupby(0).sum()[1]
        assert_allclose(np.sort(row[row != 0]), np.sort(values))


def test_a_table_parted_by_bars_is_not_taken_for_it(read):
    assert read("1 | 5.2 | red\n0 | 3.1 | blue\n1 | 4 | red\n", label=1).encoder.width == 3


@pytest.mark.parametrize(
    ("content", "rows"),
    [
        ("3 4 2\n0,1 0:1\n\n1 3:1\n", 3),
        ("0,1 1:1\n \n1 3:1\n", 3),
        ("0,1 1:1\n\n1 3:1\n", 2),
        ("1 qid:-1 1:1\n0 qid:-1 2:1\n", 2),
    ],
)
def test_libsvms_relatives_lose_no_row(read, write, content, rows):
    data = read(content)
    assert len(data.train) == data.encoder.read(write(content)).shape[0] == rows


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("5 4 2\n0,1 0:1\n1 3:1\n", "line 1: it promises 5 rows, but 2 follow"),
        ("1:0.5 3:1\n0:2 4:1\n", "line 1: .*`label:weight`"),
        ("1 |a x\n-1 |a x:1,5\n", "line 2: '1,5' is not a finite number"),
        ("1 |a x\n-1 |a:two x\n", "line 2: 'two' is not a finite number"),
        ("1 |a x\n1:0.5 2:1 |a x\n", "line 2: labels with costs"),
        ("1 |a x\n-1 -2 |a x\n", "line 2: '-2' is not a weight"),
        ('{"x": 1, "y": 0}\n\n{"x": 2, "y"\n', "line 3: not one whole JSON object"),
        (
            '{"x": 1, "y": 0}\n{"x": 2, "y": 1}\n{"x": "z", "y": 1}\n',
            "line 3, column 'x': 'z' is not a number",
        ),
    ],
    ids=range(8),
)
def test_what_is_not_read_is_refused_by_name(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content)


def test_json_lines_may_nest(read):
    rows = [
        f'{{"user": {{"age": {i}}}, "v": [0.5, {i}.5], "y": ["a", "t{i % 2}"]}}' for i in range(4)
    ]
    data = read("\n".join(rows))
    assert list(map(data.encoder.feature_name, range(3))) == ["v.0", "v.1", "user.age"]
    assert data.labels.names == ("a", "t0", "t1")


def test_a_dataframe_is_read_as_its_csv_is(read, assert_same):
    frame = pd.DataFrame(
        {
            "Age": [3, None, 5],
            "town": pd.Categorical(["a", "b", None]),
            "mixed": [1, "x", "y"],
            "y": [True, False, True],
        }
    )
    expected = read(frame.to_csv(index=False)).train
    assert_same(load(DataConfig(train=frame)).train, expected)
    assert_same(from_arrays(frame.drop(columns="y"), frame.y).train, expected)


@pytest.mark.parametrize(("ngrams", "min_count"), [((1, 1), 1), ((1, 2), 2), ((2, 3), 1)])
def test_tfidf_equals_scikit_learns(ngrams, min_count):
    rng = np.random.default_rng(0)
    texts = [
        " ".join(rng.choice(["aa", "bb", "cc", "dd", "ee"], rng.integers(9))) for _ in range(30)
    ]
    frame, keys = (
        pd.DataFrame({"t": texts, "y": np.arange(30) % 2}),
        {"ngrams": ngrams, "min_count": min_count},
    )
    ours = load(DataConfig(train=frame, columns={"t": "text"}, text=keys)).train.features
    theirs = TfidfVectorizer(ngram_range=ngrams, min_df=min_count, sublinear_tf=True)
    assert_allclose(ours.toarray(), theirs.fit_transform(texts).toarray(), atol=3e-4)
