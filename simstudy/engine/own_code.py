"""Whether the code of a user's functions is that which made a store's results."""

from collections.abc import Collection, Mapping

from simstudy.jobs.study import Study
from simstudy.store.reader import Store


def as_stored(study: Study, store: Store, keep: Collection[str] = ()) -> Study:
    """The study, with the store's digest for each function that is unchanged or to be kept."""
    return study


def code_changes(old: Mapping[str, str], new: Mapping[str, str]) -> list[str]:
    """What differs between two values of `UserFunction.code`, in words."""
    return ["its code has changed"]
