"""The bundled studies still give the numbers that they gave in 0.2.0."""

import gzip
import json

import numpy as np
import pytest

from .pinned.make import FILE, numbers

PINNED = json.loads(gzip.decompress(FILE.read_bytes()))


@pytest.mark.thorough
@pytest.mark.parametrize("name", PINNED)
def test_a_bundled_study_keeps_its_numbers(name):
    found = numbers(name, PINNED[name]["cells"])
    changed = {
        key: (old, found.get(key))
        for key, old in PINNED[name]["numbers"].items()
        if not np.allclose(found.get(key, np.nan), old, rtol=1e-7, atol=1e-10, equal_nan=True)
    }
    assert not changed, "\n".join(f"{key}: {old} -> {new}" for key, (old, new) in changed.items())
