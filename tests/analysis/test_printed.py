import pytest
from hypothesis import given
from hypothesis import strategies as st

from simstudy.analysis.comparison.printed import Printed


@pytest.mark.parametrize(
    ("text", "significant", "low", "high"),
    [
        ("+0.0033", None, 0.00325, 0.00335),
        ("−0.21", None, -0.215, -0.205),
        ("96.1%", None, 96.05, 96.15),
        ("1.2e-3", None, 0.00115, 0.00125),
        ("120", None, 119.5, 120.5),
        ("120", 2, 115, 125),
        ("8.30", 2, 8.25, 8.35),
        ("<0.001", None, float("-inf"), 0.001),
        ("≥ .99", None, 0.99, float("inf")),
    ],
)
def test_digits_give_the_rounding(text, significant, low, high):
    printed = Printed.parse(text, significant=significant)
    assert (printed.low, printed.high) == pytest.approx((low, high))


@pytest.mark.parametrize("text", ["", "nan", "inf", "1e999", "0.1 (0.02)", "1.2.3", "-"])
def test_other_text_is_no_figure(text):
    assert Printed.parse(text) is None


@given(st.floats(-1e4, 1e4), st.integers(0, 5))
def test_a_value_lies_within_its_own_printed_form(value, places):
    printed = Printed.parse(f"{value:.{places}f}")
    assert printed.nearest(value) == pytest.approx(value, abs=1e-11)
    assert printed.nearest(value + 1.1 * 10.0**-places) == printed.high
