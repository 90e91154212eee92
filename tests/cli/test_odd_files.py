"""Files and folders that are sound but unusual, and those that are past a limit."""

import gzip
import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from pyarrow import parquet

from adaprox.cli import run_command
from adaprox.data import DataConfig, from_arrays, load
from adaprox.data import files as data_files
from adaprox.runner import InputError, load_model
from tests.cli import files

pytestmark = [pytest.mark.quick, pytest.mark.integration]


def feature_names(encoder):
    return [encoder.feature_name(i) for i in range(encoder.width)]


def loaded(path, **keys):
    return load(DataConfig(train=path, **keys))


@pytest.mark.parametrize("index", [2**20, 2**28 - 1])
def test_a_wide_file_costs_what_its_non_zeros_do(adaprox, index):
    def rows(far):
        return [f"{i % 2} {1 + i % 2}:1 {far if i % 7 == 3 else 3}:1" for i in range(40)]

    for name, far in {"wide": index, "narrow": 4}.items():
        files.save(f"{name}.svm", rows(far))
        adaprox.train(f"--data {name}.svm", name)
    wide, narrow = load_model("wide"), load_model("narrow")
    assert feature_names(wide.encoder) == ["index 1", "index 2", "index 3", f"index {index}"]
    np.testing.assert_array_equal(wide.scores("wide.svm"), narrow.scores("narrow.svm"))

    files.save("more.svm", [f"{i % 2} {90 + i % 2}:1" for i in range(40)])
    adaprox("update wide more.svm --out more plots=[]")
    assert feature_names(load_model("more").encoder)[3:] == [f"index {i}" for i in (index, 90, 91)]
    assert adaprox("predict more more.svm").split() == ["0", "1"] * 20


@pytest.mark.parametrize("words", ["", "stream=true"])
@pytest.mark.parametrize("make", [files.sold, files.houses])
def test_rows_with_no_label_can_be_skipped(adaprox, make, words):
    table = make()
    table.assign(price=table.price.mask(table.index % 40 == 1)).to_csv("gaps.csv", index=False)
    table[table.index % 40 != 1].to_csv("whole.csv", index=False)
    adaprox(f"run --data gaps.csv {words}", code=1)
    assert "data.skip_unlabelled=true" in adaprox.err
    adaprox.train(f"--data gaps.csv {words} data.skip_unlabelled=true")
    assert "skipped 10 rows with no label" in adaprox.out
    adaprox.train(f"--data whole.csv {words}", "whole")
    assert adaprox("predict run gaps.csv --scores") == adaprox("predict whole gaps.csv --scores")
    adaprox("evaluate run gaps.csv", code=1)
    assert "--skip-unlabelled" in adaprox.err
    assert "390 rows" in adaprox("evaluate run gaps.csv --skip-unlabelled")
    assert "skipped 10 rows" in adaprox("update run gaps.csv --out more plots=[]")


def written(adaprox, labels, out):
    table = pd.DataFrame({"x": [f"v{i}" for i in range(len(labels))], "y": labels})
    pd.concat([table] * 30).to_csv("rows.csv", index=False)
    adaprox.train("--data rows.csv task=multiclass")
    adaprox(f"predict run rows.csv --out {out}")
    return Path(out).read_text(encoding="utf-8").splitlines()[: len(labels)]


def test_a_label_keeps_its_joiners(adaprox):
    labels = ["می\u200cروم", "👩\u200d💻", "soft\xadhyphen", "a\x1bb"]
    assert written(adaprox, labels, "out.txt") == [*labels[:3], r"a\x1bb"]


def test_a_label_stays_text_in_a_spreadsheet(adaprox):
    labels = ["=1+1", "@SUM(A1)", "-1", "+1", "-1+A1", "a,=B2", "a;=B2", "-"]
    guarded = ["'=1+1", "'@SUM(A1)", "-1", "+1", "'-1+A1", '"a,=B2"', "a;'=B2", "-"]
    assert written(adaprox, labels, "out.csv") == ["prediction", *guarded[:-1]]
    assert written(adaprox, labels, "out.txt") == labels


@pytest.mark.parametrize(("out", "separator"), [("p.csv", ","), ("p.TSV", "\t")])
def test_predictions_in_a_table_have_named_columns(adaprox, out, separator):
    table = files.sold(100).replace({"dear": 'dear, "very"'})
    table.to_csv("rows.csv", index=False)
    adaprox.train("--data rows.csv")
    model = load_model("run")
    adaprox(f"predict run rows.csv --probabilities --out {out}")
    found = pd.read_csv(out, sep=separator)
    assert list(found) == ["prediction", "probability of cheap", 'probability of dear, "very"']
    assert found.prediction.tolist() == model.predict("rows.csv")
    np.testing.assert_allclose(found.iloc[:, 1:], model.probabilities("rows.csv"), rtol=1e-6)
    adaprox(f"predict run rows.csv --scores --out {out}")
    np.testing.assert_allclose(
        pd.read_csv(out, sep=separator)[["score"]], model.scores("rows.csv"), 1e-6
    )
    assert adaprox("predict run rows.csv --scores").count("\t") == 100


@pytest.mark.parametrize("form", ["parquet", "frame"])
def test_a_duration_is_the_same_in_any_unit(adaprox, form):
    seconds = np.random.default_rng(0).integers(60, 3600, 200)
    table = pd.DataFrame({"wait": pd.to_timedelta(seconds, "s").as_unit("ns"), "y": seconds / 60})
    later = table.assign(wait=table.wait.dt.as_unit("ms"))
    if form == "parquet":
        table.to_parquet("rows.parquet")
        adaprox("run --data rows.parquet --out run plots=[]")
        later.to_parquet("later.parquet")
        np.testing.assert_allclose(load_model("run").predict("later.parquet"), table.y, atol=0.1)
    else:
        data = from_arrays(table[["wait"]], table.y, later[["wait"]], table.y, regression=True)
        assert (data.train.features != data.test.features).nnz == 0
        assert data.encoder.table.columns[0].mean == pytest.approx(seconds.mean())


def test_a_time_of_day_is_the_same_in_any_unit(adaprox):
    times = pa.array([3600, 7200] * 2, pa.time32("s"))
    data = loaded(pa.table({"slot": times, "y": [0, 1] * 2}))
    later = data.encoder.transform(pa.table({"slot": times.cast(pa.time64("ns"))}))
    assert later.toarray().tolist() == [[1, 0], [0, 1]] * 2


def test_a_folder_is_kept_from_a_second_run_until_the_first_dies(adaprox):
    files.sold().to_csv("rows.csv", index=False)
    code = """import pathlib
from adaprox.runner.folder import reserved
with reserved(pathlib.Path("run")):
    input("held\\n")"""
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", code], **pipes) as first:
        assert first.stdout.readline().strip() == b"held"
        adaprox("run --data rows.csv --out run --overwrite", code=1)
        assert "another run is writing to run" in adaprox.err
        assert not Path("run/config.yaml").exists()
        first.kill()
    adaprox.train("--data rows.csv")
    assert not list(Path("run").glob(".*"))


def test_vowpal_wabbit_s_nameless_features_and_words(adaprox):
    files.save("rows.vw", ["1 |a :0.5 :2 |b city:paris", "-1 |a :3 |b city:rome"])
    data = loaded("rows.vw")
    assert feature_names(data.encoder) == ["a^0", "a^1", "b^city:paris", "b^city:rome"]
    assert data.train.features.toarray().tolist() == [[0.5, 2, 1, 0], [3, 0, 0, 1]]
    files.save("rows.vw", ["1 |a :0.5 :2", "-1 |a :3"])
    assert sorted(loaded("rows.vw", hash_bits=12).train.features.data) == [0.5, 2, 3]


def json_lines(rows, encoding="utf-8"):
    Path("rows.jsonl").write_text("".join(json.dumps(row) + "\n" for row in rows), encoding)
    return "rows.jsonl"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "utf-32"])
@pytest.mark.parametrize("step", [0.5, 1])
@pytest.mark.parametrize("age", [30, "NA"])
def test_a_json_vector_is_numbers(adaprox, step, age, encoding):
    rows = [{"v": [i * step, i % 3], "age": i or age, "y": i % 2} for i in range(30)]
    data = loaded(json_lines(rows, encoding))
    assert {"v.0", "v.1"} < set(feature_names(data.encoder))
    later = data.encoder.read(json_lines([{"v": [int(4 * step), 1], "age": 4}]))
    np.testing.assert_array_equal(later.toarray(), data.train.features[[4]].toarray())


def test_a_list_of_integers_in_the_label_stays_several_labels(adaprox):
    data = loaded(json_lines({"x": i, "tags": [i % 2, 2 + i % 3]} for i in range(30)))
    assert (data.labels.kind, data.labels.names) == ("multilabel", tuple("01234"))


def test_json_integers_past_64_bits_stay_distinct(adaprox):
    rows = [{"owner": 2**64 + i % 3, "y": 2**63 + i % 2} for i in range(30)]
    data = loaded(json_lines(rows))
    assert feature_names(data.encoder) == [f"owner: {2**64 + i}" for i in range(3)]
    assert data.labels.names == (str(2**63), str(2**63 + 1))


def test_pandas_s_index_is_no_column_unless_it_is_named(adaprox):
    files.sold().set_index(pd.Index(np.arange(400) % 7, name="shelf")).to_parquet("rows.parquet")
    assert loaded("rows.parquet").encoder.reader.names == ("area", "town", "price")
    assert len(loaded("rows.parquet", label="shelf").labels.names) == 7


@pytest.mark.parametrize(
    "odd",
    [
        pa.array([[("a", 1)]] * 4, pa.map_(pa.string(), pa.int8())),
        pa.array([b"\xff\x00"] * 4),
        pa.array([[[1]], [[2]], [], None]),
        pa.array([[0.5], [1.0, 2.0], [], None]),
    ],
)
def test_a_parquet_column_that_cannot_be_read_can_be_ignored(adaprox, odd):
    parquet.write_table(pa.table({"odd": odd, "x": [1, 2, 3, 4], "y": [0, 1] * 2}), "rows.parquet")
    with pytest.raises(InputError, match=r"column 'odd': .*; set it to `ignore`"):
        loaded("rows.parquet")
    encoder = loaded("rows.parquet", columns={"odd": "ignore"}).encoder
    assert encoder.read("rows.parquet").shape == (4, 1)


def test_a_list_with_a_null_keeps_its_other_items(adaprox):
    table = pa.table({"x": [1, 2, 3], "y": [["a", None, "b"], ["b"], [None]]})
    parquet.write_table(table, "rows.parquet")
    assert loaded("rows.parquet").train.targets.tolist() == [[1, 1], [0, 1], [0, 0]]


def assert_one_line(adaprox, words, *parts):
    adaprox(words, code=1)
    assert adaprox.err.count("\n") == 1
    assert all(part in adaprox.err for part in parts), adaprox.err


@pytest.mark.parametrize("depth", [500, 100_000])
@pytest.mark.parametrize(("start", "end"), [('{"a":', "}"), ("[", "]")])
def test_deep_json_is_refused(adaprox, start, end, depth):
    files.save("rows.jsonl", ['{"y": 0}', f'{{"y": 1, "x": {start * depth}1{end * depth}}}'])
    assert_one_line(adaprox, "run --data rows.jsonl", "rows.jsonl, line 2", "recursion limit")


def test_a_file_that_unpacks_past_the_memory_is_refused_unread(adaprox, monkeypatch):
    Path("rows.csv.gz").write_bytes(gzip.compress(b"1,2,a\n3,4,b\n" * 10**6) * 100 + b"damage")
    monkeypatch.setattr(data_files, "memory", lambda: 2**26)
    assert_one_line(adaprox, "run --data rows.csv.gz", "rows.csv.gz: it holds about", "stream=true")


def test_a_lack_of_memory_names_the_file_and_the_way_round(adaprox, monkeypatch):
    monkeypatch.setattr(run_command, "plan_for", lambda *_: np.zeros(2**58))
    assert_one_line(adaprox, "run --data rows.svm", "rows.svm: out of memory", "data.hash_bits")


def test_any_changed_byte_of_a_model_s_directory_is_harmless_or_named(adaprox):
    files.sold().to_csv("rows.csv", index=False)
    adaprox.train("--data rows.csv")
    whole, expected = Path("run/model.npz").read_bytes(), load_model("run").bias
    refusals = []
    for place in range(whole.index(b"PK\x01\x02"), len(whole)):
        Path("model.npz").write_bytes(whole[:place] + b"\x63" + whole[place + 1 :])
        try:
            assert load_model("model.npz").bias == expected
        except InputError as error:
            refusals.append(str(error))
    assert refusals
    assert all(message.startswith("model.npz: ") for message in refusals)


@pytest.mark.parametrize("stray", ["// exported on Monday", "```json"])
def test_a_stray_line_above_json_lines_is_named(adaprox, stray):
    files.save("rows.jsonl", [stray, '{"x": 1, "y": "a"}', '{"x": 2, "y": "b"}'])
    assert_one_line(adaprox, "run --data rows.jsonl", "rows.jsonl, line 1", "JSON object")


def test_an_arff_file_is_named(adaprox):
    files.save("rows.arff", ["% about, this"] * 40 + ["@RELATION r", "@attribute x real", "@data"])
    assert_one_line(adaprox, "run --data rows.arff", "rows.arff", "ARFF", "save the data as CSV")
