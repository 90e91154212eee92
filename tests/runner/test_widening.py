import pytest
from hypothesis import given
from hypothesis import strategies as st

from adaprox.runner.widening import beyond

pytestmark = pytest.mark.quick


@pytest.mark.parametrize(
    ("key", "inner", "edge", "expected"),
    [
        ("learning_rate", 0.3, 0.6, 1.2),
        ("penalty.l1", 0.1, 1.0, 10),
        ("constraint.top_k", 0.1, 0.2, 0.4),
        ("constraint.top_k", 0.3, 0.6, 0.84),
        ("constraint.top_k", 0.5, 1.0, None),
        ("b2", 0.99, 0.999, 0.9999008),
        ("constraint.ramp", 2.0, 3.0, 4),
        ("constraint.ramp", 8.0, 2.0, None),
        ("learning_rate", 1e10, 1e30, None),
        ("learning_rate", 1.0, 0.0, None),
        ("f_min", -1.0, 2.0, None),
    ],
)
def test_the_next_value(key, inner, edge, expected):
    assert beyond(key, inner, edge) == expected


@given(st.lists(st.floats(2**-20, 1, width=32), min_size=2, max_size=2, unique=True))
def test_a_decay_stays_between_0_and_1(values):
    for _ in range(20):
        if value := beyond("b1", *values[-2:]):
            assert 0 < value < 1
            values.append(value)
