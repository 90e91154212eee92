import numpy as np
import pytest

from adaprox.core.errors import InputError

pytestmark = [pytest.mark.quick, pytest.mark.integration]


def table(**columns):
    """CSV text of these columns, with alternating labels unless `y` is given."""
    rows = len(next(iter(columns.values())))
    columns.setdefault("y", np.arange(rows) % 2)
    lines = [columns, *zip(*columns.values(), strict=True)]
    return "".join(",".join(map(str, line)) + "\n" for line in lines)


def test_numbers_are_standardised_as_in_training_and_gaps_are_marked(read):
    data = read(table(x=[1, 5, "?"]), table(x=[9, ""]))
    assert data.train.features.toarray().tolist() == [[-1, 0], [1, 0], [0, 1]]
    assert data.test.features.toarray().tolist() == [[3, 0], [0, 1]]


def test_a_constant_column_is_zero(read):
    assert np.abs(read(table(x=[0.1] * 7)).train.features.toarray()).max() < 1e-15


def test_the_holdout_has_no_say_in_the_features(read):
    data = read(table(x=range(20), c=[f"v{n}" for n in range(20)]), holdout=0.25)
    assert data.encoder.width == 15 + 1
    assert data.test.features[:, :15].nnz == 0
    assert data.train.features[:, [15]].sum() == pytest.approx(0, abs=1e-6)


def test_bins_hold_equal_shares(read):
    data = read(table(x=np.arange(20) ** 2), table(x=[-5, 1000, ""]), bins=4)
    assert data.train.features.sum(axis=0).tolist() == [5, 5, 5, 5, 0]
    assert data.test.features.indices.tolist() == [0, 3, 4]


def test_a_value_that_fills_most_rows_gets_its_own_bin(read):
    data = read(table(x=[0] * 90 + list(range(1, 9))), columns={"x": "bins"})
    assert data.train.features.sum(axis=0).tolist() == [90, 2, 2, 2, 2, 0]


def test_text_gives_each_known_word_and_bigram_once(read):
    data = read(
        table(t=["Red; red wine!", "白酒"]), table(t=["wine red rum"]), columns={"t": "text"}
    )
    terms = np.array(data.encoder.table.columns[0].terms)
    assert set(terms) == {"red", "wine", "red red", "red wine", "白", "酒", "白 酒"}
    assert set(data.train.features.data) == {1}
    assert terms[data.test.features.indices].tolist() == ["red", "wine"]


def test_columns_override_the_guess(read):
    data = read(table(a=[1, 2, "2.0"], b=[4, 5, 6]), columns={"A": "category", "b": "ignore"})
    assert data.train.features.toarray().tolist() == [[1, 0], [0, 1], [0, 1]]


@pytest.mark.parametrize(
    ("trained", "expected"),
    [
        (["02139", "60614", "?"], ["02139", "02139", "02139", None]),
        (["02139", "999"], [None, None, "02139", None]),  # not of one length, so not padded
        (["02139", "2139"], ["2139", "2139", "02139", None]),
    ],
)
def test_a_code_that_lost_its_zeros_is_found(read, trained, expected):
    later = table(zip=["2139", "2139.0", "02139", "139"])
    data = read(table(zip=trained), later, columns={"zip": "category"})
    terms = data.encoder.table.columns[0].terms
    found = [terms[row.argmax()] if row.any() else None for row in data.test.features.toarray()]
    assert found == expected


@pytest.mark.parametrize("regression", [False, True])
@pytest.mark.parametrize("keys", [{}, {"hash_bits": 16}])
def test_case_counts_only_where_the_labels_differ(read, regression, keys):
    random = np.random.default_rng(0)
    gene, city = (
        random.choice(["AA", "Aa", "aa"], 120),
        random.choice(["Paris", "paris", "Rome"], 120),
    )
    y = 10 * (gene == "aa") + regression * random.normal(size=120) + (city == "Rome")
    data = read(table(gene=gene, city=city, y=y), regression=regression, **keys)
    assert len(set(data.train.features.indices)) == 3 + 2
    if not keys:
        assert [c.terms for c in data.encoder.table.columns] == [
            ("paris", "rome"),
            ("AA", "Aa", "aa"),
        ]


def test_a_product_has_a_feature_for_each_pair_seen(read):
    train = table(a=list("ppqp"), b=list("uvvu"))
    data = read(train, table(a=list("qqz"), b=list("vuv")), products=[["a", "b"]])
    assert data.train.features[:, 4:].indices.tolist() == [0, 1, 2, 0]
    assert data.test.features[:, 4:].toarray().tolist() == [[0, 0, 1], [0, 0, 0], [0, 0, 0]]


def test_a_count_of_products_takes_frequent_pairs_of_informative_columns(read):
    random = np.random.default_rng(0)
    y = random.integers(2, size=400)
    noisy = {f"c{n}": np.where(y ^ (random.random(400) < 0.1), "p", "q") for n in range(16)}
    data = read(table(useless=["same"] * 400, **noisy, y=y), products=30)
    assert data.encoder.width == 1 + 2 * 16 + 30
    assert "useless" not in {factor.name for factor in data.encoder.table.factors}
    assert data.train.features[:, -30:].sum(axis=0).min() > 100


def test_hashing_keeps_no_vocabulary_and_tells_columns_apart(read):
    content = table(a=list("pqpq"), b=list("qpqp"))
    data = read(content, table(a=["p"], b=["q"]), hash_bits=12, products=[["a", "b"]])
    features = data.train.features
    assert features.shape[1] == 4096
    assert len(set(features.indices)) == 6
    assert (data.test.features != features[[0]]).nnz == 0
    assert all(column.terms is None for column in data.encoder.table.columns)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"columns": {"y": "number"}}, "'y' is the label"),
        ({"columns": {"a": "number"}}, "line 2, column 'a': 'p' is not a number"),
        ({"columns": {"a": "ignore"}}, "no column gives any feature"),
        ({"products": [["a", "y"]]}, "'y' .* cannot be in `products`"),
        ({"products": 5}, "`products` needs two"),
    ],
)
def test_impossible_features_are_refused(read, keys, message):
    with pytest.raises(InputError, match=message):
        read(table(a=list("pqp")), **keys)
