"""Stopping a command part of the way through its writes."""

import contextlib

import pytest

from simstudy.store.location import LocalFiles


@contextlib.contextmanager
def killed_after(writes):
    write, left = LocalFiles.write, iter(range(writes))

    def dying(*arguments, **options):
        if next(left, None) is None:
            raise KeyboardInterrupt
        write(*arguments, **options)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(LocalFiles, "write", dying)
        with pytest.raises(KeyboardInterrupt):
            yield
