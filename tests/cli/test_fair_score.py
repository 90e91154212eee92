"""The printed score is what the saved model does on the next file, or the run says why not."""

import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import yaml

from adaprox.core.errors import InputError
from adaprox.data import DataConfig, load
from adaprox.data.cells import Column, as_cells
from adaprox.data.features.dates import days_of
from adaprox.runner import load_model, search
from tests.cli import files


def split(table, rows):
    table[:rows].to_csv("now.csv", index=False)
    table[rows:].to_csv("next.csv", index=False)


def scores(adaprox, file="next.csv", run="run"):
    return json.loads(adaprox(f"evaluate {run} {file} --json"))


def with_outliers():
    rng = np.random.default_rng(1)
    tax, net = rng.integers(0, 2000, 2500), rng.integers(500, 9000, 2500)
    tax[rng.choice(2000, 3)] = 200_000, 300_000, 560_000
    return pd.DataFrame({"tax": tax, "gross": tax + net, "net": net})


def test_outliers_leave_the_saved_model_as_good_as_its_report(adaprox):
    split(with_outliers(), 2000)
    adaprox("run --data now.csv --out run plots=[]")
    assert scores(adaprox)["model"]["rmse"] < 1.5 * float(adaprox.chosen()["test_rmse"])


@pytest.mark.parametrize("held_out", ["", "--test next.csv validation=0.2"])
def test_a_refit_that_does_worse_gives_way_to_the_scored_model(adaprox, monkeypatch, held_out):
    split(files.houses(500), 400)
    adaprox.train(f"--data now.csv {held_out} refit=false", "scored")
    monkeypatch.setattr(search, "REFIT_TOLERANCE", -1)
    adaprox.train(f"--data now.csv {held_out}")
    assert "the model is the scored one" in adaprox.out
    np.testing.assert_allclose(*(load_model(x).scores("next.csv") for x in ("run", "scored")))


def test_a_column_s_kind_is_decided_once(adaprox):
    table = files.sold(200)[["area", "price"]]
    table.insert(0, "ref", [f"r-{max(i, 1):05}" for i in range(200)])
    table.to_csv("now.csv", index=False)
    for seed in range(4):  # some of which hold out one of the two rows that share a `ref`
        adaprox.train(f"--data now.csv data.seed={seed}")
        assert "'ref': ignored" in adaprox.out
        assert load_model("run").encoder.width == 1


def random_walk():
    rng, days = np.random.default_rng(3), pd.date_range("2021-03-01", periods=750)
    x, level = rng.normal(size=750), rng.normal(size=750).cumsum()
    return pd.DataFrame({"day": days, "stage": days.strftime("s%y%m"), "x": x, "y": x + level})


@pytest.mark.parametrize("form", ["forwards", "backwards", "seconds"])
def test_rows_in_time_order_are_scored_on_the_last_ones(adaprox, form):
    table = random_walk()[:600]
    if form == "seconds":
        table["day"] = (table.day - pd.Timestamp(0)).dt.total_seconds()
    table[:: -1 if form == "backwards" else 1].to_csv("now.csv", index=False)
    assert adaprox.train("--data now.csv refit=false")["data"]["order_by"] == "day"
    assert "the latest rows by 'day'" in adaprox.out
    reported = float(adaprox.chosen()["test_rmse"])
    table[480:].to_csv("next.csv", index=False)
    assert scores(adaprox)["model"]["rmse"] == pytest.approx(reported, rel=1e-4)
    adaprox.train("--data now.csv data.order_by=null")
    assert float(adaprox.chosen()["test_rmse"]) < reported / 2


def test_shuffled_dates_get_a_note_with_the_key(adaprox):
    random_walk().sample(frac=1, random_state=0).to_csv("now.csv", index=False)
    assert "order_by" not in adaprox.train("--data now.csv")["data"]
    assert "add data.order_by=day" in adaprox.out


@pytest.mark.parametrize("form", ["text", "text with ids", "libsvm", "dense"])
def test_copies_of_a_row_stay_on_one_side(adaprox, form):
    rng = np.random.default_rng(0)
    tosses, words = np.tile(rng.integers(2, size=200), 3), rng.integers(600, size=(200, 8))
    matrix = np.tile(np.eye(600)[words].sum(axis=1), (3, 1))
    table = pd.DataFrame({"text": [" ".join(f"w{x}" for x in row) for row in words] * 3})
    if form == "libsvm":
        files.save("rows", files.libsvm(matrix, tosses))
    elif form == "dense":
        with Path("rows").open("wb") as file:
            np.savez(file, X=matrix, y=tosses)
    else:
        table.assign(y=tosses).to_csv("rows", index="ids" in form, index_label="id")
    assert adaprox.train("--data rows")["data"]["group_copies"]
    for metric in ("validation_error", "test_error"):
        assert 0.3 < float(adaprox.chosen()[metric]) < 0.7
    adaprox.train("--data rows data.group_copies=false")
    assert float(adaprox.chosen()["test_error"]) < 0.15


@pytest.mark.parametrize("form", ["category", "threshold", "number", "libsvm"])
def test_a_column_that_gives_the_label_away_is_named(adaprox, form):
    table, name = files.houses() if form == "number" else files.sold(), "'later'"
    if form == "number":
        table.insert(0, "later", table.price * 1.2)
    elif form == "category":
        table.insert(0, "later", table.price.map({"dear": "x", "cheap": "z"}))
    else:
        table.insert(0, "later", files.houses().price / 7)
    table.to_csv("rows", index=False)
    if form == "libsvm":
        files.save("rows", files.libsvm(table[["area", "later"]].to_numpy(), table.price))
        name = "'index 2'"
    adaprox.train("--data rows --quiet")
    assert adaprox.err.count("gives the label away") == 1
    assert f"Warning: {name} alone" in adaprox.err


def customers(first, rng):
    habit, who = rng.integers(2, size=100), rng.permutation(np.repeat(np.arange(100), 8))
    label = habit[who] ^ (rng.random(800) < 0.1)
    names = [f"C{first + i}" for i in who]
    return pd.DataFrame({"customer_id": names, "amount": rng.normal(size=800), "label": label})


def unseen_score(adaprox, title):
    return float(re.search(rf"On new ones it is: .*{title} ([\d.]+\d)", adaprox.err)[1])


def test_a_score_that_customers_carry_is_also_given_for_new_ones(adaprox):
    rng = np.random.default_rng(0)
    split(pd.concat([customers(0, rng), customers(100, rng)]), 800)
    adaprox.train("--data now.csv --quiet")
    assert float(adaprox.chosen()["test_auc"]) > 0.8
    assert unseen_score(adaprox, "AUC") == pytest.approx(scores(adaprox)["model"]["auc"], abs=0.1)


def test_group_by_keeps_a_customer_on_one_side(adaprox):
    table = customers(0, np.random.default_rng(0))
    table.to_csv("now.csv", index=False)
    is_held = load(DataConfig(train="now.csv", holdout=0.2, group_by="Customer_ID")).is_held_out
    assert is_held.sum() == 160
    assert not set(table.customer_id[is_held]) & set(table.customer_id[~is_held])
    adaprox.train("--data now.csv data.group_by=customer_id")
    assert "On new ones" not in adaprox.out
    assert float(adaprox.chosen()["validation_auc"]) < 0.6


@pytest.mark.parametrize("has_amount", [False, True])
def test_copies_of_a_text_do_not_flatter_a_coin_toss(adaprox, has_amount):
    rng = np.random.default_rng(1)
    texts = [" ".join(f"w{word}" for word in rng.integers(9000, size=9)) for _ in range(350)]
    table = pd.DataFrame({"entry": texts, "y": rng.choice(["a", "b"], 350)})
    table = table.sample(2400, replace=True, random_state=1)
    (table.assign(amount=rng.normal(size=2400)) if has_amount else table).to_csv(
        "now.csv", index=False
    )
    adaprox.train("--data now.csv --label y --quiet")
    error = unseen_score(adaprox, "error") if has_amount else float(adaprox.chosen()["test_error"])
    assert 0.35 < error < 0.65


def test_a_strong_column_is_no_leak(adaprox):
    files.sold().to_csv("now.csv", index=False)
    adaprox.train("--data now.csv")
    assert "Warning" not in adaprox.out + adaprox.err


def test_the_label_may_come_first(adaprox):
    x = np.random.default_rng(0).normal(size=(300, 3)).round(3)
    np.savetxt("rows.tsv", np.c_[x[:, 1] > 0, x], delimiter="\t", fmt="%g")
    config = adaprox.train("--data rows.tsv")
    assert (config["task"], config["data"]["label"]) == ("binary", "1")


def test_whole_numbers_that_are_names_are_categories(adaprox):
    rng = np.random.default_rng(2)
    (shop, item), (by_shop, by_item) = rng.integers(35, size=(2, 1500)), rng.normal(size=(2, 35))
    stars = (3 + by_shop[shop] + by_item[item] + rng.normal(0, 0.2, 1500)).round(2)
    split(pd.DataFrame({"shopId": shop, "item_code": item, "paid": shop % 3, "stars": stars}), 1200)
    adaprox("run --data now.csv --out run plots=[]")
    kinds = yaml.safe_load(Path("run/config.yaml").read_text())["data"]["columns"]
    assert kinds == {"shopid": "category", "item_code": "category", "paid": "number"}
    assert scores(adaprox)["model"]["rmse"] < 0.23


def daily_visits(form="%Y-%m-%d"):
    rng, days = np.random.default_rng(0), pd.date_range("2022-02-01", periods=700)
    visits = 50 + np.arange(700) / 8 + 30 * (days.day_of_week == 4) + rng.normal(0, 3, 700)
    return pd.DataFrame({"when": days.strftime(form), "visits": visits.round(1)})


@pytest.mark.parametrize("form", ["%Y-%m-%d", "%d/%m/%Y", "%m/%d/%y 9:30 AM", "%d %B %Y"])
def test_a_date_gives_a_trend_and_the_weekday(adaprox, form):
    split(daily_visits(form), 600)
    adaprox("run --data now.csv --out run plots=[]")
    assert scores(adaprox)["model"]["rmse"] < 4
    assert "when: Friday" in adaprox("inspect run --top 1")


@pytest.mark.parametrize("form", ["%d/%m/%Y", "%m/%d/%Y"])
def test_the_first_of_each_month_is_not_taken_for_days_of_january(adaprox, form):
    months, noise = (
        pd.date_range("2015", periods=72, freq="MS"),
        np.random.default_rng(0).normal(size=72),
    )
    y = 10 * np.sin(months.month * np.pi / 6) + noise
    pd.DataFrame({"date": months.strftime(form), "y": y}).to_csv("now.csv", index=False)
    adaprox("run --data now.csv --out run --quiet plots=[]")
    assert float(adaprox.chosen()["test_r2"]) > 0.9
    assert "could start with its day or its month" in " ".join(adaprox.err.split())
    adaprox.train(f"--data now.csv --quiet data.day_first={form[1] == 'd'}")
    assert "could start" not in " ".join(adaprox.err.split())


def test_one_column_of_dates_settles_the_order_of_another(adaprox):
    rows = (f"{i + 1}/1/2020,1/{i % 3 + 1}/2020,{i}" for i in range(20))
    files.save("now.csv", ["sent,due,y", *rows])
    data = load(DataConfig(train="now.csv"), regression=True)
    assert [column.day_first for column in data.encoder.table.columns] == [True, True]
    assert not any("Warning" in note for note in data.notes)


@pytest.mark.parametrize(
    ("cell", "expected"),
    [
        ("Jan 31, 2020 9:30 PM", "2020-01-31T21:30"),
        ("31-Jan-2020 12:05:59 am", "2020-01-31T00:05"),
        ("2020/2/1", "2020-02-01"),
        ("2020-02", "2020-02-01"),
        ("1/2/70", "1970-02-01"),
        ("1.2.68 23:59", "2068-02-01T23:59"),
    ],
)
def test_dates_as_people_write_them(cell, expected):
    [days] = days_of(Column(as_cells([cell]), "file"), day_first=True)
    assert days == (np.datetime64(expected) - np.datetime64(0, "D")) / np.timedelta64(1, "D")


def test_a_streamed_date_is_read_too(adaprox):
    split(daily_visits(), 600)
    adaprox.train("--data now.csv stream=true")
    assert scores(adaprox)["model"]["rmse"] < 8


def test_a_later_date_in_the_other_order_is_refused(adaprox):
    split(daily_visits("%d/%m/%Y"), 600)
    assert adaprox.train("--data now.csv")["data"]["day_first"]
    files.save("next.csv", ["when,visits", "2/3/2024,1", "2/13/2024,1"])
    adaprox("predict run next.csv", code=1)
    assert "line 3, column 'when': '2/13/2024' is not a date" in adaprox.err


def test_a_score_has_one_name_and_one_unit(adaprox):
    split(files.houses().assign(price=files.houses(seed=1).price), 300)
    adaprox.train("--data now.csv")
    assert f"its test RMSE is {float(adaprox.chosen()['test_rmse']):,.0f}" in adaprox.out
    assert "chosen on validation RMSE" in adaprox.out
    rmse = scores(adaprox)["model"]["rmse"]
    assert f"its RMSE is {rmse:,.0f}" in adaprox.err


def test_a_config_gets_the_guesses_of_the_flags(adaprox):
    table = daily_visits().assign(shop_id=np.arange(700) % 3, row=np.arange(700))
    split(table, 600)
    kinds = adaprox.train("--data now.csv --label visits", "flags")["data"]["columns"]
    assert kinds == {"when": "date", "shop_id": "category", "row": "ignore"}
    config = "data: {train: now.csv, label: visits, scale: true}", "loss: squared", "passes: 30"
    files.save("own.yaml", [*config, "algorithms: [{name: adagrad, learning_rate: 0.3}]"])
    adaprox("run own.yaml --out run plots=[]")
    assert load_model("run").encoder.table.kinds == load_model("flags").encoder.table.kinds
    assert scores(adaprox)["model"]["rmse"] < 4


def correlated(rows):
    rng = np.random.default_rng(5)
    x = rng.normal(size=(rows, 1)) + rng.normal(0, 0.1, (rows, 8))
    return pd.DataFrame(x).add_prefix("x").assign(y=x[:, :2] @ [10, -10] + rng.normal(size=rows))


def test_small_updates_do_no_harm(adaprox):
    table = correlated(4060)
    split(table[60:], 2000)
    adaprox("run --data now.csv --out run0 plots=[]")
    before = scores(adaprox, run="run0")["model"]["rmse"]
    for day in range(3):
        table[20 * day : 20 * day + 20].to_csv("day.csv", index=False)
        adaprox(f"update run{day} day.csv --out run{day + 1} plots=[]")
        assert scores(adaprox, run=f"run{day + 1}")["model"]["rmse"] < 1.002 * before
    assert load_model("run3").rows == 2060


@pytest.mark.parametrize("make", [files.houses, files.sold])
def test_the_constant_guess_is_of_all_the_rows_so_far(adaprox, make):
    table = make(301).sort_values("area")
    split(table, 300)
    table.to_csv("all.csv", index=False)
    adaprox.train("--data now.csv")
    assert "Warning" not in adaprox("update run next.csv --out more plots=[]")
    adaprox.train("--data all.csv", "all")
    found, expected = (scores(adaprox, "all.csv", run)["constant"] for run in ("more", "all"))
    assert found == pytest.approx(expected, rel=1e-6, abs=1e-6)


@pytest.fixture
def late_column(adaprox):
    rng = np.random.default_rng(0)
    x, offer = rng.normal(size=1500), rng.choice(["on", "off"], 1500)
    offer[:500] = ""
    table = pd.DataFrame({"offer": offer, "x": x, "y": x + 3 * (offer == "on")})
    table["y"] += rng.normal(0, 0.3, 1500)
    split(table[500:], 500)
    return table[:500]


def test_a_column_that_starts_late_is_taken_up(adaprox, late_column):
    late_column.to_csv("first.csv", index=False)
    adaprox("run --data first.csv --out first plots=[]")
    assert "Warning" not in adaprox("update first now.csv --out run plots=[]")
    assert scores(adaprox)["model"]["rmse"] < 0.33


@pytest.mark.parametrize("words", ["", "data.hash_bits=10"])
def test_a_late_column_that_has_no_room_is_named(adaprox, late_column, words):
    late_column.iloc[:, 0 if words else 1 :].to_csv("first.csv", index=False)
    adaprox.train(f"--data first.csv {words}", "first")
    adaprox("update first now.csv --out run --quiet plots=[]")
    assert "Warning: the column 'offer' is left out" in adaprox.err


@pytest.mark.parametrize(("value", "note"), [("", "empty in every row"), ("zz", "none of its")])
def test_a_column_that_is_gone_at_prediction_is_named(adaprox, value, note):
    files.houses().to_csv("now.csv", index=False)
    adaprox.train("--data now.csv")
    adaprox("predict run now.csv")
    assert not adaprox.err
    files.houses(9).assign(town=value).to_csv("next.csv", index=False)
    adaprox("predict run next.csv")
    assert "column 'town'" in adaprox.err
    assert note in adaprox.err


def test_the_remedy_for_a_leak_works_on_a_nested_field(adaprox):
    rows = ({"x": i % 5, "is": {"odd": i % 2}, "y": i % 2} for i in range(90))
    files.save("rows.jsonl", map(json.dumps, rows))
    adaprox.train("--data rows.jsonl --quiet")
    adaprox.train(f"--data rows.jsonl {adaprox.err.split()[-1]}")
    assert load_model("run").encoder.width == 1


def test_a_model_of_iso_dates_does_not_guess_the_order_of_day_and_month(tmp_path):
    days = np.datetime64("2020-01-01") + np.arange(90)
    (tmp_path / "iso.csv").write_text("day,y\n" + "".join(f"{x},{i}\n" for i, x in enumerate(days)))
    config = DataConfig(train=tmp_path / "iso.csv")
    encoder = load(config, regression=True).encoder

    def features(*cells):
        (tmp_path / "new.csv").write_text("day,y\n" + "".join(f"{x},0\n" for x in cells))
        return encoder.read(tmp_path / "new.csv").toarray().tolist()

    expected = features("2020-02-01", "2020-02-13")
    assert features("1/2/2020", "13/2/2020") == features("2/1/2020", "2/13/2020") == expected
    assert features("01.02.2020") == expected[:1]
    with pytest.raises(InputError, match=r"line 3.*day or its month"):
        features("2/2/2020", "1/2/2020")


def test_many_new_categories_are_named(adaprox):
    files.houses().to_csv("now.csv", index=False)
    adaprox.train("--data now.csv")
    later = files.houses(20)
    later.loc[15:, "town"] = "Atlantis"
    later.to_csv("next.csv", index=False)
    adaprox("predict run next.csv")
    assert "line 17, column 'town': 'Atlantis' is new since training, as 25%" in adaprox.err


def test_a_word_among_numbers_is_refused_with_a_remedy(adaprox):
    files.save("now.csv", ["price,y", *(f"{n},{n % 2}" for n in range(50)), "TBD,1"])
    adaprox("run --data now.csv", code=1)
    assert "line 52, column 'price': 'TBD' is not a number; mend it, or" in adaprox.err
