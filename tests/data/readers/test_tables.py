import csv
import gzip
import io
import re
import unicodedata

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.linear_model import SGDClassifier

from adaprox.core.errors import InputError
from adaprox.data import DataConfig, load
from adaprox.data.readers import csv_body, read_training_file

pytestmark = [pytest.mark.quick, pytest.mark.integration]

ROWS = [
    ["age", "income", "city", "note", "churn"],
    ["34", "1234.5", "Zürich", 'very "happy", would renew', "no"],
    ["51", "980.25", "Paris", "the café was closed", "yes"],
    ["28", "20100.75", "Paris", "too slow and costly", "yes"],
    ["45", "", "Köln", "great service so far", "no"],
    ["39", "5400", "Köln", "fine", "no"],
]


def saved(rows=ROWS, **dialect):
    text = io.StringIO()
    csv.writer(text, **{"lineterminator": "\n"} | dialect).writerows(rows)
    return text.getvalue()


CLEAN = saved()
DECIMAL_COMMAS = saved(delimiter=";").replace(".", ",")
VARIANTS = {
    "bom": CLEAN.encode("utf-8-sig"),
    "cp1252": CLEAN.encode("cp1252"),
    "excel-unicode-text": saved(delimiter="\t", lineterminator="\r\n").encode("utf-16"),
    "utf-16-with-no-mark": CLEAN.encode("utf-16-le"),
    "nul": CLEAN.replace("too slow", "too\0slow"),
    "gzip": gzip.compress(CLEAN.encode()),
    "decomposed-accents": unicodedata.normalize("NFD", CLEAN),
    "cr": saved(lineterminator="\r"),
    "pipes": saved(delimiter="|"),
    "all-quoted": saved(quoting=csv.QUOTE_ALL),
    "all-quoted-tabs": saved(quoting=csv.QUOTE_ALL, delimiter="\t"),
    "padded": saved(quoting=csv.QUOTE_ALL, delimiter="|").replace("|", " , "),
    "line-break-in-cell": CLEAN.replace("would renew", "would\nrenew"),
    "line-break-between-tabs": saved(delimiter="\t").replace("would renew", "would\nrenew"),
    "letter-case": CLEAN.replace("Paris", "PARIS", 1).replace("age", "Age"),
    "decimal-commas": DECIMAL_COMMAS,
    "thousands-points": DECIMAL_COMMAS.replace("20100", "20.100"),
    "thousands-spaces": DECIMAL_COMMAS.replace("20100", "20\xa0100"),
    "thousands-commas": CLEAN.replace("20100.75", '"20,100.75"'),
    "missing-marker": CLEAN.replace("45,,", "45,N/A,"),
    "empty-rows": CLEAN.replace("no\n", "no\n\n,,,,\n  \n"),
    "title": "Customers, 2024\n\n" + CLEAN,
    "padded-title": "Customers,,,,\nExported,today,,,\n" + CLEAN,
    "sep-line": "sep=;\n" + saved(delimiter=";"),
    "trailing-separator": CLEAN.replace("\n", ",\n"),
    "row-numbers": saved([[n - 1 if n else "", *row] for n, row in enumerate(ROWS)]),
    "trailing-separator-in-rows": CLEAN.replace("\n", ",\n").replace("churn,", "churn"),
    "trailing-separator-in-header": CLEAN.replace("churn", "churn,"),
    "trailing-separator-in-one-row": CLEAN.replace("closed,yes", "closed,yes,"),
}


@pytest.mark.parametrize("content", VARIANTS.values(), ids=VARIANTS)
def test_every_way_of_saving_gives_the_clean_file(read, assert_same, content):
    clean = read(CLEAN, content)
    assert_same(clean.test, clean.train)
    assert_same(read(content).train, clean.train)


def test_notes_say_how_the_file_was_read(read):
    assert read(("Title\n" + DECIMAL_COMMAS).encode("cp1252")).notes == (
        "train: cp1252 (a guess), separator ';', header on line 2, decimal comma, "
        "label in column 'churn'",
        "2 labels: no (3), yes (2)",
        "column 'age': number (mean 39.4, standard deviation 8.065)",
        "column 'income': number (mean 6929, standard deviation 7805, some missing)",
        "column 'city': category (3 values)",
        "column 'note': text (29 words and bigrams)",
    )


@pytest.mark.parametrize(
    ("encoding", "name"),
    [
        ("cp1252", "Köln"),
        ("cp1252", "José Muñoz"),
        ("cp1250", "České Budějovice a Přerov"),
        ("cp1251", "Москва очень большой город"),
        ("shift_jis", "とても大きい都市です"),
    ],
)
def test_a_code_page_is_guessed(read, encoding, name):
    assert read(f"x,y\n1,{name}\n2,A\n3,{name}\n".encode(encoding)).labels.names == ("A", name)


@pytest.mark.parametrize("separator", [" ", "§"])
def test_any_separator_may_be_set(read, assert_same, separator):
    content = saved(delimiter=separator, quoting=csv.QUOTE_ALL)
    assert_same(read(content, separator=separator).train, read(CLEAN).train)


def test_a_declared_encoding_is_used(read):
    content = "x,y\n1,\u0434\n2,A\n".encode("koi8-r")
    assert read(content, encoding="koi8-r").labels.names[1] == "\u0434"


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN + "30,1", "line 7: expected 5 cells, found 2; is it cut off"),
        (CLEAN + "30,1,Rome,a, b,no", "line 7: expected 5 cells, found 6"),
        (CLEAN + '30,1,Rome,"a,no\n30,1,Rome,b,no', "line 7: a quoted cell is not closed"),
        (CLEAN + '30,1,Rome,"a,no\n30,1,Rome,"b,no', "line 7: a quoted cell is not closed"),
        (CLEAN + "30,inf,Rome,a,no", "line 7, column 'income': 'inf' is infinite"),
        (CLEAN + "3O,1,Rome,a,no", "line 7, column 'age': '3O' is not a number; .*`columns`"),
        (CLEAN + "3_0,1,Rome,a,no", "line 7, column 'age': '3_0' is not a number"),
        (CLEAN + '30,"1,5",Rome,a,no', "line 7, column 'income': '1,5' .* `decimal`"),
        (CLEAN + "30,1,Rome,a,", "line 7, column 'churn': the label is missing"),
        (CLEAN + "Total,1,,,", "line 7, column 'age': 'Total' starts a row of totals"),
        (CLEAN + CLEAN, "line 7: the header is repeated"),
        (CLEAN.encode() + b"30,1,K\xf6ln,a,no", "line 7: not valid utf-8"),
        (CLEAN.replace("city", "AGE"), "line 1: 2 columns are named 'age'"),
        ("x;y\n1,234;a\n5,678;b\n", "line 2: '1,234' could be 1234.0 or 1.234; set `decimal`"),
        ("x,y\n1,a\n2,a\n", "column 'y': a single class"),
        ("Report,\n" + "a,1\nb,2\n" * 2, "line 1: this looks like a title"),
        ("x,y\n", "the file is empty"),
        ("\n\n", "the file is empty"),
        ("one\ntwo\n", "line 1: neither LIBSVM nor a table"),
        ('[{"x": 1}]', "this is JSON"),
        (b"\x80\x04\x95", "this is a pickle"),
    ],
    ids=range(21),
)
def test_what_is_broken_or_ambiguous_is_refused_with_its_place(read, content, message):
    with pytest.raises(InputError, match=f"train[,:] {message}"):
        read(content)


def test_decimal_settles_an_ambiguous_number(read):
    targets = [
        read("x;y\n1;1,234\n2;5\n", decimal=mark, regression=True).train.targets[0] for mark in ".,"
    ]
    assert targets == [1234, np.float32(1.234)]


def test_too_many_columns_are_refused(read, monkeypatch):
    monkeypatch.setattr(csv_body, "MAX_COLUMNS", 4)
    with pytest.raises(InputError, match="5 columns, and the limit is 4"):
        read(CLEAN)


def test_a_misspelt_label_gets_the_nearest_column(read):
    with pytest.raises(InputError, match="no column 'chrun'; did you mean 'churn'"):
        read(CLEAN, label="chrun")


def test_prediction_matches_columns_by_name(read, write):
    data = read(CLEAN)
    shuffled = saved([["extra", *row[-2::-1]] for row in ROWS], delimiter=";")
    assert (data.encoder.read(write(shuffled)) != data.train.features).nnz == 0
    with pytest.raises(InputError, match="no column 'age'"):
        data.encoder.read(write(saved([row[1:] for row in ROWS])))


def test_without_a_header_columns_are_numbered_and_the_label_is_optional(read, write):
    data = read(saved(ROWS[1:]), label=5)
    assert (len(data.train), data.labels.names) == (5, ("no", "yes"))
    unlabelled = write(saved([row[:-1] for row in ROWS[1:]]))
    assert (data.encoder.read(unlabelled) != data.train.features).nnz == 0


@pytest.mark.parametrize(
    ("first", "rest", "has_header"),
    [
        ("colour,size,y", "red,big,y\nblue,small,n\n", True),
        ("2019,2020,kind", "1,2,a\n3,4,b\n", True),
        ("0,1,2", "5,6,1\n7,8,0\n", True),
        ("red,rare,y", "red,big,y\nblue,small,n\n", False),
        ("?,2,a", "1,2,a\n3,4,b\n", False),
    ],
)
def test_a_header_is_told_from_data(read, first, rest, has_header):
    assert len(read(f"{first}\n{rest * 15}").train) == 31 - has_header


def test_stray_quotes_between_tabs_are_text(read, write):
    texts = ['"see you, then', 'at the "old" inn"', "win, a prize now", "call to, claim it"]
    data = read("".join(f"{label}\t{text}\n" for label, text in zip("aabb", texts, strict=True)))
    assert data.train.targets.tolist() == [0, 0, 1, 1]
    assert (data.encoder.read(write("\n".join(texts))) != data.train.features).nnz == 0


def test_sms_spam_needs_no_options(data_folder):
    data = load(DataConfig(train=data_folder / "sms_spam/SMSSpamCollection", holdout=0.25))
    assert (len(data.train) + len(data.test), data.labels.names) == (5574, ("ham", "spam"))
    model = SGDClassifier(random_state=0).fit(data.train.features, data.train.targets)
    assert model.score(data.test.features, data.test.targets) > 0.975


@settings(max_examples=100)
@given(
    cells=st.lists(st.text('ab é",;|\t\n', max_size=8), min_size=3, max_size=6),
    separator=st.sampled_from(",;|\t"),
)
def test_cells_come_back_as_they_were_written(tmp_path_factory, cells, separator):
    rows = [["x", "text", "label"], *([n, cell, n % 2] for n, cell in enumerate(cells))]
    path = tmp_path_factory.getbasetemp() / "written.csv"
    path.write_bytes(saved(rows, delimiter=separator).encode())
    _, records = read_training_file(path, DataConfig(train=path))
    found = records.inputs.column("text").cells.to_pylist()
    assert [re.sub(r"\s", "", cell) for cell in found] == [re.sub(r"\s", "", c) for c in cells]


@settings(max_examples=200)
@given(
    at=st.integers(0, len(CLEAN)),
    lost=st.sampled_from([0, 1, 5, 40, 400]),
    noise=st.lists(st.sampled_from(b'0.e-",;\t \n\0\xff'), max_size=3).map(bytes),
)
def test_damage_is_refused_or_gives_finite_features(tmp_path_factory, at, lost, noise):
    path = tmp_path_factory.getbasetemp() / "damaged.csv"
    path.write_bytes(CLEAN[:at].encode() + noise + CLEAN[at + lost :].encode())
    try:
        data = load(DataConfig(train=path))
    except InputError as error:
        assert str(error).startswith(str(path))
    else:
        assert np.isfinite(data.train.features.data).all()
        assert data.train.features.shape == (len(data.train), data.encoder.width)
