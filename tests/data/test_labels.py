import numpy as np
import pytest

from adaprox.core.errors import InputError
from adaprox.data import from_arrays

pytestmark = [pytest.mark.quick, pytest.mark.integration]


def libsvm(*labels):
    return "".join(f"{label} 1:1\n" for label in labels)


@pytest.mark.parametrize(
    "names", [("0", "1"), ("1", "2"), ("-1", "+1"), ("9", "10"), ("no", "yes")]
)
def test_any_two_labels_give_the_same_targets(read, names):
    data = read(libsvm(names[1], names[0], names[1]))
    assert (data.labels.kind, data.labels.names) == ("binary", names)
    assert data.train.targets.tolist() == [1, 0, 1]


def test_spellings_of_one_label_are_joined_and_reported(read):
    data = read(libsvm("Ham", "spam", "ham", "ham"), libsvm("SPAM.", "ham"))
    assert data.labels.names == ("ham", "spam")
    assert data.test.targets.tolist() == [1, 0]
    assert "2 labels: ham = Ham (3), spam (1)" in data.notes
    assert read(libsvm("+1", "-1"), libsvm("1.0", "-1")).test.targets.tolist() == [1, 0]


def test_a_test_label_unseen_in_training_is_named(read):
    with pytest.raises(InputError, match="test, line 2: the label 'c' is not among"):
        read(libsvm("a", "b"), libsvm("a", "c"))


def test_a_class_may_fall_entirely_into_the_holdout(read):
    data = read(libsvm("a", "b", "c", "d"), holdout=0.5)
    assert sorted([*data.train.targets, *data.test.targets]) == [0, 1, 2, 3]


@pytest.mark.parametrize(("count", "cause"), [(50, "not classes"), (10_001, "limit of 10,000")])
def test_measurements_are_not_taken_for_classes(count, cause):
    features, targets = np.ones((count, 1)), np.arange(count, dtype=np.float32) / 7
    with pytest.raises(InputError, match=f"{cause}.*regression"):
        from_arrays(features, targets)
    data = from_arrays(features, targets, regression=True)
    np.testing.assert_array_equal(data.train.targets, targets, strict=True)


@pytest.mark.parametrize("label", ["nan", "inf", "1e40", "high"])
def test_regression_needs_finite_numbers(read, label):
    with pytest.raises(InputError, match=f"line 2: '{label}'"):
        read(libsvm(1.5, label), regression=True)
