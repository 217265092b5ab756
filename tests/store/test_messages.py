from functools import reduce

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support.stores import make_store
from support.studies import files_of

import simstudy
from simstudy.store.replicates import (
    FAILED,
    MOST_KINDS,
    OTHERS,
    WARNED,
    Replicates,
    kind_of,
    message_id,
    widened,
)


def store_of(path, texts, states):
    ids = np.array([message_id(text) for text in texts], dtype=float)
    values = {("estimate", "x"): np.ones(len(texts))}
    known = {message_id(text): text for text in texts}
    replicates = Replicates(0, np.array(states), values, message=ids, texts=known)
    make_store(path, [({}, {"A": replicates})])
    return simstudy.status(path)["messages"].iloc[0]


def test_5000_warnings_that_each_hold_a_number_are_one(tmp_path):
    texts = [f"after 100 steps X1 moved by {k / 8}" for k in range(-1, 4999)]
    messages = store_of(tmp_path, texts, [WARNED] * 5000)
    assert messages == [("warned", "after 100 steps X1 moved by <-0.125 to 624.75>", 5000, 0)]
    assert len(files := files_of(tmp_path)) < 10
    assert sum(map(len, files.values())) < 20_000


def test_only_so_many_kinds_are_kept_and_warnings_leave_room_for_failures(tmp_path):
    texts = [f"column v{k} is odd" for k in range(1000)]
    messages = store_of(tmp_path, [*texts, "it is singular"], [WARNED] * 1000 + [FAILED])
    assert len(messages) <= MOST_KINDS + 2
    assert messages[0][1] == OTHERS
    assert ("failed", "it is singular", 1, 1000) in messages
    assert sum(count for _, _, count, _ in messages) == 1001


@pytest.mark.parametrize(
    ("one", "other", "alike"),
    [("1e-05 of 1,000", "0.5 of 12", True), ("at 0x7fa0", "at 0x7fb8", True), ("X1", "X2", False)],
)
def test_what_counts_as_a_number(one, other, alike):
    assert (kind_of(one) == kind_of(other)) == alike


@given(
    st.lists(st.floats(allow_nan=False, allow_infinity=False).filter(bool), min_size=2, unique=True)
)
def test_the_range_is_that_of_the_numbers_in_any_order(numbers):
    text = reduce(widened, (f"F = {number!r} < 10" for number in numbers))
    assert text == f"F = <{min(numbers)!r} to {max(numbers)!r}> < 10"
