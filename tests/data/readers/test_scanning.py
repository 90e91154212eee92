"""The readers that work on blocks of bytes agree with plain loops, on damaged text too."""

import csv
import io
import math
import zlib
from collections import Counter
from itertools import count

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from adaprox.core.errors import InputError
from adaprox.data import text
from adaprox.data.readers import TableReader, VowpalReader, csv_cells

pytestmark = [pytest.mark.quick, pytest.mark.integration]

VOWPAL = "a:2 x y:-1.5 :3 |b x\tz:1e2 é:ü | p q:0 :1 :2 r:nano|c"


def vowpal_features(line):
    features = Counter()
    for space in line.split("|"):
        words, prefix, scale, nameless = space.split(), "", 1.0, map(str, count())
        if words and not space[0].isspace():
            name, scale = name_and_value(words.pop(0))
            if ":" in name:
                raise ValueError
            prefix = name and f"{name}^"
        for name, value in map(name_and_value, words):
            features[prefix + (name or next(nameless))] += scale * value
    return features


def name_and_value(word):
    name, colon, value = word.partition(":")
    if not colon or (value[:1].isalpha() and value not in ("nan", "inf")):
        return word, 1.0
    if not abs(float(value)) < 1e38:
        raise ValueError
    return name, float(value)


@settings(max_examples=600)
@given(st.integers(2, len(VOWPAL)), st.integers(0, 3), st.text("019:.+- \t|^'", max_size=3))
def test_vowpal_wabbits_text_is_scanned_as_it_splits(tmp_path_factory, at, lost, noise):
    line, path = VOWPAL[:at] + noise + VOWPAL[at + lost :], tmp_path_factory.getbasetemp() / "a.vw"
    path.write_text(f"1 |{line}\n", encoding="utf-8")
    try:
        expected = vowpal_features(line)
    except ValueError:
        with pytest.raises(InputError, match=r"line 1: .*(finite|float32)"):
            VowpalReader(numbers_nameless=True).grown([path])
        return
    reader, records = VowpalReader(numbers_nameless=True).grown([path])
    assert dict(zip(reader.names, records.inputs.toarray()[0], strict=True)) == pytest.approx(
        expected
    )
    hashed = VowpalReader(hash_bits=24, numbers_nameless=True).read(path).inputs
    for name, value in expected.items():
        assert math.isclose(hashed[0, zlib.crc32(name.encode()) % 2**24], value, rel_tol=1e-6)


@settings(max_examples=100)
@given(
    rows=st.lists(
        st.tuples(
            st.text('ab ,"\né', max_size=6),
            st.sampled_from(["x", " x", "y"]),
            st.sampled_from([0, 0, 1]),
        )
    ),
    size=st.integers(1, 60),
)
def test_a_table_may_be_cut_anywhere(tmp_path_factory, rows, size):
    rows, saved = [("a", "x", 0)] * 99 + rows, io.StringIO()
    csv.writer(saved).writerows([("one", "two"), *([a, b, *[""] * spare] for a, b, spare in rows)])
    path = tmp_path_factory.getbasetemp() / "cut.csv"
    path.write_bytes(saved.getvalue().encode())
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(text, "BLOCK_SIZE", size)
        patch.setattr(csv_cells, "BYTES_FOR_A_COLUMN", 1)
        table = TableReader(names=("one", "two"), label="two").read(path).inputs
    for column, cells in zip(table.columns.values(), zip(*rows, strict=True), strict=False):
        assert [x.split() for x in column.strings.to_pylist()] == [x.split() for x in cells]
        backwards = column[np.arange(len(rows))[::-1]]
        assert backwards.distinct[0] == list(dict.fromkeys(column.strings.to_pylist()[::-1]))
    heights = [1 + first.count("\n") for first, *_ in rows]
    assert column.lines.tolist() == (2 + np.cumsum(heights) - heights).tolist()
