import gzip
import tracemalloc

import pytest

from adaprox.core.errors import InputError
from adaprox.data import DataConfig, files, load, load_stream

LINES = "".join(f"{n % 3} qid:{n // 4} {n % 7 + 1}:{n} 9:1 {n + 10}:2\n" for n in range(50))


@pytest.fixture(autouse=True)
def small_blocks(monkeypatch):
    monkeypatch.setattr(files, "BLOCK_SIZE", 200)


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
    monkeypatch.setattr(files, "BLOCK_SIZE", 2**13)
    monkeypatch.setattr("adaprox.core.system.overlap.cores", lambda: 1)  # each reads ahead

    def peak(copies):
        config = DataConfig(train=write(LINES * copies))
        tracemalloc.start()
        try:
            assert sum(map(len, load_stream(config).chunks(500))) == 50 * copies
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    peak(1)  # loads the scanner
    assert peak(1500) < 1.2 * peak(150)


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
        ("x,y\n1,a\n2,b\n", {}, "only LIBSVM files can be streamed, and this is csv"),
        (LINES + "qid:1 1:1", {}, "line 51: the label is missing"),
    ],
    ids=range(4),
)
def test_what_cannot_be_streamed_is_refused_at_once(write, content, keys, message):
    with pytest.raises(InputError, match=message):
        load_stream(DataConfig(train=write(content), **keys))
