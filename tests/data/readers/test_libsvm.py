import bz2
import gzip
import io
import lzma

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.datasets import load_svmlight_file

from adaprox.core.errors import InputError
from adaprox.data import DataConfig, load

pytestmark = [pytest.mark.quick, pytest.mark.integration]

CLEAN = "1 1:0.5 3:-2\n-1 2:1e-3\n1\n-1 1:4 4:1\n"
MATRIX = np.float32([[0.5, 0, -2, 0], [0, 1e-3, 0, 0], [0, 0, 0, 0], [4, 0, 0, 1]])


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        CLEAN.rstrip(),
        "# 7:7\n\n" + CLEAN.replace("\n", " # 9:9\n  \n"),
        CLEAN.replace(" ", " \t"),
        CLEAN.replace(" ", "\xa0"),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace("1:0.5 3:-2", "3:-3 1:.5 3:+1."),
        CLEAN.encode("utf-8-sig"),
        CLEAN.encode("utf-16"),
        CLEAN.encode("utf-32"),
        ("# café\n" + CLEAN).encode("cp1252"),
        gzip.compress(CLEAN.encode(), mtime=0),
        bz2.compress(CLEAN.encode()),
        lzma.compress(CLEAN.encode("utf-16")),
    ],
    ids=range(15),
)
def test_every_way_of_saving_gives_the_clean_file(read, content):
    train = read(content).train
    np.testing.assert_array_equal(train.features.toarray(), MATRIX, strict=True)
    np.testing.assert_array_equal(train.targets, np.int32([1, 0, 1, 0]), strict=True)
    assert train.features.indices.tolist() == [0, 2, 1, 0, 3]
    assert train.features.indices.dtype == train.features.indptr.dtype == np.int32


@pytest.mark.parametrize(
    ("train", "test", "expected"),
    [
        ("1 0:1 2:1\n0 1:1\n", "1 1:5 2:6\n", [0, 5, 6]),
        ("1 1:1 2:1\n0 3:1\n", "1 0:9 1:5\n", [5, 0, 0]),
        ("1 1:1 2:1\n0 3:1\n", "1 1:5\n", [5, 0, 0]),
        ("1 1:1 2:1\n0 3:1\n", "1 3:5 4:9 99999:9\n", [0, 0, 5]),
        ("1 1:1 2:1\n0 3:1\n", "1\n", [0, 0, 0]),
    ],
    ids=["train-uses-zero", "test-uses-zero", "narrower", "wider", "featureless"],
)
def test_the_test_file_gets_the_training_columns(read, train, test, expected):
    assert read(train, test).test.features.toarray().tolist() == [expected]


def test_queries_are_read_and_held_out_whole(read):
    data = read("".join(f"{n % 2} qid:{n // 3} 1:{n + 1}\n" for n in range(24)), holdout=0.25)
    assert (len(data.train), len(data.test)) == (18, 6)
    assert not set(data.train.queries) & set(data.test.queries)
    np.testing.assert_array_equal(data.test.queries, (data.test.features.data - 1) // 3)


def test_multilabel_rows_may_have_no_label(read):
    data = read("10,2 1:1\n 1:1\n2 2:1\n", "10 1:1\n")
    assert (data.labels.kind, data.labels.names) == ("multilabel", ("2", "10"))
    assert data.train.targets.tolist() == [[True, True], [False, False], [True, False]]
    assert data.test.targets.tolist() == [[False, True]]


def test_prediction_needs_no_labels(read, write):
    features = read(CLEAN).encoder.read(write("2:3\nnew 1:1\n"))
    assert features.toarray().tolist() == [[0, 3, 0, 0], [1, 0, 0, 0]]


def test_a_table_is_not_taken_for_rows_without_features(read, write):
    with pytest.raises(InputError, match="this is a table"):
        read(CLEAN).encoder.read(write("a,b\n1,2\n"))


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("1 2:nan", "'2:nan' is not a finite number"),
        ("1 2:-Inf", "not a finite number"),
        ("1 2:1e39", "too large for float32"),
        ("1 2:3e38 2:3e38", "too large for float32"),
        ("1 2:1 3:", "'3:' is cut off"),
        ("1 2:1 3", "'3' is cut off"),
        ("1 2:1e", "not a number"),
        ("1 2:1,5", "not a number"),
        ("1 2:1.2.3", "not a number"),
        ("1 -2:1", "negative index"),
        ("1 a:1", "not `index:value`"),
        ("1 qid:x 2:1", "not a query"),
        ("1 qid:1 2:1", "only some rows"),
        (f"1 {2**40}:1", "limit of 268,435,456 features; set `hash_bits"),
        (f"1 {2**64 + 1}:1", "past the limit"),
        ("2:1", "label is missing"),
        ("nan 2:1", "label is missing"),
        ("inf 2:1", "not a finite number"),
        ("```", "not a number, as all others are"),
    ],
)
def test_a_bad_line_is_refused_with_its_place(read, line, cause):
    with pytest.raises(InputError, match=f"train, line 6: .*{cause}"):
        read(CLEAN + "\n" + line)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "the file is empty"),
        ("# nothing\n\n", "the file is empty"),
        ("1 1:1\n+1 2:1\n", "a single class"),
        ("1\n0\n", "no row has a feature"),
        (gzip.compress(CLEAN.encode())[:-9], "damaged or cut off"),
    ],
    ids=range(5),
)
def test_a_useless_file_is_refused(read, content, cause):
    with pytest.raises(InputError, match=f"train: {cause}"):
        read(content, format="libsvm")


def test_hashing_takes_huge_indices(read):
    data = read(f"1 {2**40}:2 7:1\n0 {2**63 - 2}:3\n", f"0 {2**40}:5\n", hash_bits=10)
    assert data.encoder.width == data.train.features.shape[1] == 1024
    assert data.train.features[0, data.test.features.indices[0]] == 2
    assert sorted(data.train.features.data) == [1, 2, 3]


def test_rows_and_line_numbers_carry_across_blocks(read, monkeypatch, assert_same):
    whole = read(CLEAN * 9)
    monkeypatch.setattr("adaprox.data.text.BLOCK_SIZE", 16)
    assert_same(read(CLEAN * 9).train, whole.train)
    with pytest.raises(InputError, match="line 38:"):
        read(CLEAN * 9 + "\r\n1 x")


def test_an_endless_line_is_refused(read, monkeypatch):
    monkeypatch.setattr("adaprox.data.text.BLOCK_SIZE", 16)
    monkeypatch.setattr("adaprox.data.text.MAX_LINE_LENGTH", 50)
    with pytest.raises(InputError, match="line 5: longer than the limit of 50"):
        read(CLEAN + "1" + " 1:1" * 100)


values = st.builds(
    str.format,
    st.sampled_from(["{!r}", "{:+.3f}", "{:.25f}", "{:E}", "{:.22e}", "{:.0f}."]),
    st.floats(-1e38, 1e38),
)
rows = st.tuples(values, st.integers(0, 10**12), st.dictionaries(st.integers(0, 5000), values))


@settings(max_examples=100)
@given(rows=st.lists(rows, max_size=6), end=st.sampled_from(["\n", " \r\n", " # 1:1\n\n"]))
def test_agrees_with_scikit_learn(tmp_path_factory, rows, end):
    text = "".join(
        f"{label} qid:{query} " + " ".join(f"{i}:{v}" for i, v in sorted(row.items())) + end
        for label, query, row in [*rows, ("0", 0, {1: "1"})]
    )
    path = tmp_path_factory.getbasetemp() / "valid.svm"
    path.write_bytes(text.encode())
    data = load(DataConfig(train=path), regression=True)
    features, targets, queries = load_svmlight_file(io.BytesIO(text.encode()), query_id=True)
    if used := data.encoder.reader.used:
        assert features[:, used].nnz == features.nnz
        features = features[:, used]
    train = data.train
    # The two round to float64 differently, which can tip a tie between two float32 values.
    np.testing.assert_array_max_ulp(train.features.toarray(), np.float32(features.toarray()))
    np.testing.assert_array_equal(train.targets, np.float32(targets))
    np.testing.assert_array_equal(train.queries, queries)


@settings(max_examples=300)
@given(
    at=st.integers(0, len(CLEAN)),
    lost=st.integers(0, 4),
    noise=st.lists(st.sampled_from(b"019:.eE+- \n#qx\0\xff"), max_size=3).map(bytes),
)
def test_damage_is_refused_or_read_as_scikit_learn_reads_it(tmp_path_factory, at, lost, noise):
    content = CLEAN[:at].encode() + noise + CLEAN[at + lost :].encode()
    path = tmp_path_factory.getbasetemp() / "damaged.svm"
    path.write_bytes(content)
    try:
        ours = load(DataConfig(train=path, encoding="utf-8"), regression=True).train.features
    except InputError as error:
        assert str(error).startswith(str(path))
        return
    try:
        theirs = load_svmlight_file(io.BytesIO(content), dtype=np.float32)[0]
    except ValueError as error:
        assert "sorted and unique" in str(error)
    else:
        np.testing.assert_array_equal(ours.toarray(), theirs.toarray())


@pytest.mark.parametrize(
    ("name", "kind"),
    [
        ("heart_scale", "binary"),
        ("agaricus.txt.train", "binary"),
        ("rcv1_sample.train.gz", "binary"),
        ("dna.scale", "multiclass"),
        ("yeast_train.txt.gz", "multilabel"),
    ],
)
def test_real_files_need_no_options(data_folder, name, kind):
    path = data_folder / "libsvm" / name
    data = load(DataConfig(train=path))
    expected = load_svmlight_file(str(path), dtype=np.float32, multilabel=True)[0]
    assert data.labels.kind == kind
    assert (data.train.features != expected).nnz == 0
