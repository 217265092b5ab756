"""Write numbers.json.gz: a few replicates of a few cells of every bundled scenario.

The file was written by simstudy 0.2.0. Run this again only to pin a later release.
"""

import gzip
import json
from pathlib import Path

import numpy as np

import simstudy
from simstudy.api.scenarios import load_study
from simstudy.scenario.sources import bundled_scenarios

FILE = Path(__file__).with_name("numbers.json.gz")
REPLICATES = 3


def numbers(name, cells):
    """Every stored value of these cells that is not NaN, by cell, estimator, quantity and term."""
    results = simstudy.run(
        name, replicates=lambda levels: REPLICATES * (dict(levels) in cells), workers=1
    )
    stored, found = results.replicates, {}
    for cell in cells:
        here = stored.sel({k: v for k, v in cell.items() if k in stored.dims}).compute()
        for quantity, array in here.data_vars.items():
            keys = [dim for dim in array.dims if dim != "replicate"]
            array = array.transpose(*keys, "replicate")
            for index in np.ndindex(array.shape[:-1]):
                if not np.isnan(values := array.values[index]).all():
                    labels = [array[key].values[i] for key, i in zip(keys, index, strict=True)]
                    key = " | ".join(map(str, [*cell.values(), *labels, quantity]))
                    found[key] = [float(f"{value:.11g}") for value in values]
    return found


if __name__ == "__main__":
    pinned = {}
    for name in bundled_scenarios():
        jobs = load_study(name).jobs
        cells = [dict(jobs[i].levels) for i in sorted({0, len(jobs) // 2, len(jobs) - 1})]
        pinned[name] = {"cells": cells, "numbers": numbers(name, cells)}
        print(name, len(pinned[name]["numbers"]), flush=True)
    FILE.write_bytes(gzip.compress(json.dumps(pinned, indent=0).encode(), mtime=0))
