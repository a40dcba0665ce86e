import pytest

from railtt.formatting import format_comparison, format_count


@pytest.mark.parametrize(
    ("value", "reference", "expected"),
    [
        (7, 8, "12.5% less than"),
        (9, 8, "12.5% more than"),
        (8.001, 8, "the same as"),
        (0, 0, "the same as"),
        (1, 0, "more than"),
        (20, 8, "2.5 times as much as"),
    ],
)
def test_format_comparison(value, reference, expected):
    assert format_comparison(value, reference) == expected


def test_format_count_rounds_and_pluralizes():
    actual = [format_count(count, "train") for count in (0.2, 1.2, 1200)]
    assert actual == ["no trains", "1 train", "1,200 trains"]
