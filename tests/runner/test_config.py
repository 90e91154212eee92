import pytest

from adaprox.linear.sweep_task import LinearTask
from adaprox.runner import InputError
from adaprox.runner.config.yaml_text import as_yaml
from adaprox.runner.launch.linear_config import read_config
from adaprox.runner.settings import settings_of

pytestmark = [pytest.mark.quick, pytest.mark.integration]

CLEAN = """\
data: {train: é.csv, label: no}
seeds: [010]
algorithms:
  - name: adagrad
    label: "1e3"
    learning_rate: [1e-3, 1]
    penalty: {l1: 1E-5}
    constraint: {box: {lower: 0}}
"""
ADAGRAD = "algorithms:\n  - name: adagrad\n    learning_rate: 1\n"
LAUGHS = "a0: &a0 [x, x]\n" + "".join(f"a{i}: &a{i} [*a{i - 1}, *a{i - 1}]\n" for i in range(1, 30))
THOUSAND = list(range(1, 1001))


@pytest.fixture
def read(tmp_path):
    def from_text(text, *overrides, encoding="utf-8"):
        (tmp_path / "c.yaml").write_bytes(text.encode(encoding))
        return read_config(tmp_path / "c.yaml", overrides)

    return from_text


def test_scalars_read_as_people_mean_them(read, tmp_path):
    config = read(CLEAN)
    assert config.algorithms[0].learning_rate == (0.001, 1.0)
    assert (config.seeds, config.data.label, config.data.train) == ((10,), "no", tmp_path / "é.csv")
    assert read(as_yaml(config)) == config


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
@pytest.mark.parametrize("newline", ["\r\n", "\r", "  \n\n"])
def test_other_ways_of_saving_give_the_same_config(read, encoding, newline):
    assert read(CLEAN.replace("\n", newline), encoding=encoding) == read(CLEAN)


@pytest.mark.parametrize("name", ["2024-01-31", "=", "on", "1:30", "'1e3'", "'0x1F'", "'null'"])
def test_a_column_s_name_stays_text(read, name):
    config = read(f"{ADAGRAD}data:\n  train: x\n  label: {name}")
    assert config.data.label == name.strip("'")
    assert read(as_yaml(config)) == config


def test_a_legacy_code_page_is_refused(read):
    with pytest.raises(InputError, match="save it as UTF-8"):
        read(CLEAN, encoding="cp1252")


def test_overrides(read):
    two = ADAGRAD + "    penalty: {l1: 1}\n  - {name: ogd, learning_rate: 1, penalty: {l1: 1}}\n"
    config = read(
        two, "loss=logistic", "algorithms.penalty=null", "algorithms.1.learning_rate=[2, 3]"
    )
    assert config.loss == "logistic"
    assert [entry.axes for entry in config.algorithms] == [
        {"learning_rate": (1,)},
        {"learning_rate": (2, 3)},
    ]
    for override in "loss", "algorithms.7.name=ogd", "loss=[":
        with pytest.raises(InputError, match=override.partition("=")[0]):
            read(two, override)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (ADAGRAD + "sedes: 1", "line 4: sedes: unknown key; the nearest is 'seeds'"),
        (ADAGRAD + "    penalty: {l_1: 1}", "line 4: .*nearest is 'l1'"),
        (ADAGRAD + "data: {trian: x}", "nearest is 'train'"),
        (ADAGRAD.replace("adagrad", "AdaGrad"), "line 2: .*nearest is 'adagrad'"),
        (ADAGRAD.replace("adagrad", "adam"), "no algorithm 'adam'.*need --task"),
        (ADAGRAD + "folds: 2\ntune_on: 9", "give folds or tune_on"),
        (ADAGRAD.replace("1", "0,1"), "line 3: algorithms.0.learning_rate: .*number.*'0,1'"),
        (ADAGRAD.replace("1", "-1"), "learning_rate: .*greater than or equal to 0"),
        (ADAGRAD.replace("1", "true"), "not true or false"),
        (ADAGRAD.replace("1", "nan"), "finite"),
        (ADAGRAD.replace("1", "[]"), "empty"),
        (ADAGRAD.replace("1", "[1, 1.0]"), "twice"),
        (ADAGRAD + "    learning_rate: 2", "line 4: the key 'learning_rate' is given twice"),
        (ADAGRAD + "    constraint: {box: [0, 1]}", "lower, upper"),
        (ADAGRAD + "    constraint: {box: {lower: 1, upper: 0}}", "lower <= upper"),
        (ADAGRAD + "    sketch_rank: 2", "it takes learning_rate.*but not sketch_rank"),
        (ADAGRAD + "    penalty: {linf: 1}\n    constraint: {simplex: true}", "linf with simplex"),
        ("algorithms: [{name: arow}]", "needs regularization"),
        ("algorithms: [{name: arow, regularization: 1}]\nloss: softmax", "no form for"),
        ("algorithms: [{name: arow, regularization: 1}]\nbatch_size: 2", "batch_size must be 1"),
        (ADAGRAD + "select_for_each: l1", "must be one of learning_rate"),
        (ADAGRAD + "\tloss: hinge", "line 4: this line has a tab"),
        (ADAGRAD.replace("  - ", "\t- "), "line 2: this line has a tab"),
        (ADAGRAD.replace("    ", "  \t"), "line 3: this line has a tab"),
        (ADAGRAD + "data:\n\ttrain: x", "line 5: this line has a tab"),
        ("x: &a [*a]", "32 levels"),
        ("x: !!bool y2", "does not fit its tag"),
        ("%YAML 1.7\n---\nx: 1", "version"),
        ("", "expected keys"),
        ("x: !!python/object/apply:os.getcwd []", "line 1: could not determine a constructor"),
        pytest.param("x: " + "[" * 5000, "nesting is limited", id="deep"),
        pytest.param(LAUGHS, "limit is 100,000 values", id="aliases"),
        pytest.param("#" * 2**21, "limited to 1 MiB", id="large"),
        pytest.param(
            ADAGRAD.replace("1", f"&a {THOUSAND}") + "    delta: *a\n    penalty: {l1: *a}",
            "1,000,000,000 settings, and the limit is 10,000",
            id="grid",
        ),
    ],
)
def test_a_bad_config_names_the_cause(read, text, message):
    with pytest.raises(InputError, match=message):
        config = read(text)
        settings_of(config.algorithms, LinearTask(config))
