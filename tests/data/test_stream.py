import gzip
import tracemalloc

import numpy as np
import pandas as pd
import pytest

from adaprox.core.errors import InputError
from adaprox.data import DataConfig, load, load_stream, text
from adaprox.data.readers import csv_cells
from adaprox.data.stream import concatenate

pytestmark = [pytest.mark.quick, pytest.mark.integration]

LINES = "".join(f"{n % 3} qid:{n // 4} {n % 7 + 1}:{n} 9:1 {n + 10}:2\n" for n in range(50))


@pytest.fixture(autouse=True)
def small_blocks(monkeypatch):
    monkeypatch.setattr(text, "BLOCK_SIZE", 200)
    monkeypatch.setattr(csv_cells, "BYTES_FOR_A_COLUMN", 1)
    for module in "stream", "survey.input_surveys":
        monkeypatch.setattr(f"adaprox.data.{module}.BLOCK_BYTES", 4000)


@pytest.mark.parametrize(
    ("last", "keys", "regression", "rows"),
    [
        ("1 qid:99 0:1 1:1 2:1 3:1", {}, False, 4),
        ("1,7 qid:99 1:1 2:1 3:1 4:1", {}, False, 17),
        ("0.5 qid:99 1:1 2:1 3:1 4:1", {"hash_bits": 16}, True, 100),
    ],
    ids=["zero-index-last", "multilabel-last", "hashed-regression"],
)
def test_chunks_are_the_loaded_rows(write, assert_same, last, keys, regression, rows):
    train = write(gzip.compress((LINES + last).encode()), "train")
    config = DataConfig(train=train, test=write("2 2:1 500:1", "test"), **keys)
    stream, loaded = load_stream(config, regression=regression), load(config, regression=regression)
    assert (stream.rows, stream.longest_row) == (51, 4)
    assert (stream.labels, stream.encoder) == (loaded.labels, loaded.encoder)
    assert stream.notes == loaded.notes
    assert_same(stream.test, loaded.test)
    for start, chunk in zip(range(0, 51, rows), stream.chunks(rows), strict=True):
        assert_same(chunk, loaded.train.take(slice(start, start + rows)))
        assert chunk.features.indices.dtype == "int32"


def test_memory_does_not_grow_with_the_file(write, monkeypatch):
    monkeypatch.setattr(text, "BLOCK_SIZE", 2**13)
    monkeypatch.setattr("adaprox.core.system.threads.cores", lambda: 1)  # each reads ahead

    def peak(copies):
        config = DataConfig(train=write(LINES * copies))
        tracemalloc.start()
        try:
            assert sum(map(len, load_stream(config).chunks(500))) == 50 * copies
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    peak(1)  # loads the scanner
    # The least of three, as a peak depends on how far the scanning thread has come.
    assert min(map(peak, [1500] * 3)) < 1.2 * min(map(peak, [150] * 3))


def test_a_file_that_changes_is_noticed(write):
    stream = load_stream(DataConfig(train=write(LINES)))
    write(LINES * 2)
    with pytest.raises(InputError, match="changed while"):
        list(stream.chunks(10))


@pytest.mark.parametrize(
    ("content", "keys", "message"),
    [
        (LINES, {"holdout": 0.1}, "`holdout` cannot be used"),
        (LINES, {"kernel": {"centers": 1, "width": 1}}, "`kernel` cannot be used"),
        (LINES, {"format": "npz"}, "npz files cannot be streamed"),
        (LINES + "qid:1 1:1", {}, "line 51: the label is missing"),
    ],
    ids=range(4),
)
def test_what_cannot_be_streamed_is_refused_at_once(write, content, keys, message):
    with pytest.raises(InputError, match=message):
        load_stream(DataConfig(train=write(content), **keys))


def table(rows=600):
    """Its gaps, its third class and its weights come only after the first block."""
    rng, late = np.random.default_rng(0), np.arange(rows) > 400
    words = np.array(["red", 'a "b"', "two\nlines", "x,y", "5", "grün"])
    return pd.DataFrame(
        {
            "size": np.where(late & (rng.random(rows) < 0.1), np.nan, np.arange(rows) + 1e9),
            "city": rng.choice(["rome", "oslo"], rows),
            "text": [" ".join(rng.choice(words, 4)) for _ in range(rows)],
            "w": np.where(late, 2.5, 1),
            "label": rng.integers(0, 2 + late),
        }
    )


def assert_streams_as_it_loads(config, **options):
    stream, loaded = load_stream(config, **options), load(config, **options)
    rows = concatenate(list(stream.chunks(70)))
    assert stream.labels.names == loaded.labels.names
    assert abs(rows.features - loaded.train.features).max() < 1e-6 < rows.features.max()
    np.testing.assert_allclose(rows.targets, loaded.train.targets, atol=1e-6)
    np.testing.assert_array_equal(rows.weights, loaded.train.weights)
    assert stream.mean_weight == pytest.approx(loaded.train.weights.mean(dtype=float))
    assert stream.longest_row >= np.diff(rows.features.indptr).max()
    return stream, loaded.train


@pytest.mark.parametrize("regression", [False, True])
@pytest.mark.parametrize("form", ["csv", "parquet", "jsonl"])
def test_a_table_streams_as_it_loads(tmp_path, form, regression):
    path, frame = tmp_path / f"train.{form}", table()
    if form == "jsonl":
        frame.to_json(path, orient="records", lines=True)
    else:
        getattr(frame, f"to_{form}")(path, index=False)
    config = DataConfig(train=path, weight="w", hash_bits=12, scale=True, text={})
    stream, rows = assert_streams_as_it_loads(config, regression=regression)
    assert any("some missing" in note for note in stream.notes)
    assert "600 rows settled" not in stream.notes[-1] + stream.notes[-2]
    targets = rows.targets[:, None] if regression else rows.targets[:, None] == np.arange(3)
    np.testing.assert_allclose(stream.spread.means, np.average(targets, 0, rows.weights), 1e-5)


def test_vowpal_wabbits_text_streams_as_it_loads(write):
    lines = (f"{n % 2} {1 + n // 400} 'tag|a:2 w{n % 17} x:{n} | y\n" for n in range(500))
    config = DataConfig(train=write("".join(lines), "train.vw"), hash_bits=8, scale=True)
    assert_streams_as_it_loads(config)


@pytest.mark.parametrize(
    ("last", "message"),
    [
        ("oops,,1", "line 1002, column 'x': 'oops' is not a number"),
        ("1,5,1", "column 'z': it has no values in the first"),
        ('1,"5,1', "line 1002: a quoted cell is not closed"),
        ("x,z,y", "line 1002: the header is repeated"),
    ],
)
def test_a_late_fault_in_a_table_is_named(write, last, message):
    content = "x,z,y\n" + "".join(f"{n},,{n % 2}\n" for n in range(1000)) + last
    with pytest.raises(InputError, match=message):
        load_stream(DataConfig(train=write(content, "train.csv")))
