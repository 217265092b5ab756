"""Stores that release 0.2.0 wrote, from the scenarios in release_0_2. Never rewrite them.

Only the folder that a manifest names has been replaced, by /study. ``NAME-1`` is part 1 of 2.
"""

import contextlib
import re
import shutil
import tarfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import xarray
from support.studies import files_of, with_data

import simstudy
from simstudy.store.reader import Store
from simstudy.store.replicates import FAILED, WARNED, message_id
from simstudy.store.writer import StoreWriter
from simstudy.user_code.function import VERSION_OF

FIXTURE = Path(__file__).parent / "release_0_2"


@pytest.fixture
def old(tmp_path):
    shutil.copytree(FIXTURE, tmp_path, dirs_exist_ok=True)
    with tarfile.open(FIXTURE / "stores.tar.gz") as archive:
        archive.extraction_filter = getattr(tarfile, "data_filter", None)
        archive.extractall(tmp_path)
    return tmp_path


def is_current(store):
    return not any(record.is_outdated for record in Store(store).manifest.estimators)


def test_just_the_corrected_estimators_are_recomputed(old):
    scenario, store = old / "study.yaml", old / "study.zarr"
    before = files_of(store)
    with pytest.raises(simstudy.StoreError, match="recompute=") as refusal:
        simstudy.run(scenario, store, replicates=70, workers=1)
    causes = dict(re.findall(r"\n  (\w+): .*other numbers(?:: `(\w+))?", str(refusal.value)))
    assert causes == {"responder": "and", "lagged": "lag", "weighted": ""}
    assert files_of(store) == before
    extended = simstudy.run(scenario, store, replicates=70, recompute=list(causes), workers=1)
    new = simstudy.run(scenario, replicates=70, workers=1)
    names = ["estimate", "truth"]
    xarray.testing.assert_allclose(extended.replicates[names], new.replicates[names])
    assert is_current(store)


def test_a_stored_measure_is_worked_out_again(old):
    summary = simstudy.open(old / "own.zarr").summary.squeeze()
    assert 0 < summary.n_ok < 20
    assert float(summary.share) == pytest.approx(int(summary.n_ok) / 20)


@pytest.mark.parametrize(("name", "holds"), [("sound", True), ("parts", False)])
def test_an_old_part_joins_a_new_one_only_if_its_results_hold(old, name, holds):
    scenario, parts = old / f"{name}.yaml", [old / f"{name}-1.zarr", old / "second.zarr"]
    simstudy.run(scenario, parts[1], part="2/2", workers=1)
    with pytest.warns(UserWarning, match="part"):
        simstudy.merge(parts[0], old / "half.zarr")
    assert not is_current(old / "half.zarr")
    if not holds:
        for given, out in (parts, "whole.zarr"), (parts[1], "half.zarr"):
            with pytest.raises(simstudy.StoreError, match=r"weighted: .* another version"):
                simstudy.merge(given, old / out)
        simstudy.run(scenario, parts[0], part="1/2", recompute="weighted", workers=1)
    merged = simstudy.merge(parts, old / "whole.zarr").replicates.estimate
    xarray.testing.assert_allclose(merged, simstudy.run(scenario, workers=1).replicates.estimate)
    assert is_current(old / "whole.zarr")


def with_the_libraries_of(new, store):
    """As if the store had been written with the versions of NumPy and pandas that are installed."""
    (current,) = Store(new).manifest.estimators
    versions = {key: x for key, x in current.code.items() if key.startswith(VERSION_OF)}
    with StoreWriter(store) as writer:
        (record,) = (manifest := writer.existing.model_copy(deep=True)).estimators
        if record.code | versions != record.code:
            record.code, record.source = record.code | versions, current.source
            writer.write_manifest(manifest)


@pytest.mark.thorough
def test_a_part_with_own_code_is_checked_by_a_run_and_not_by_merge(old):
    parts = [old / "own-1.zarr", old / "second.zarr"]
    simstudy.run(old / "own.yaml", parts[1], part="2/2", workers=1)
    with_the_libraries_of(parts[1], parts[0])
    with pytest.raises(simstudy.StoreError, match="Run part 1 of 2 into it again"):
        simstudy.merge(parts, old / "whole.zarr")
    simstudy.run(old / "own.yaml", parts[0], part="1/2", workers=1)
    merged = simstudy.merge(parts, old / "whole.zarr").replicates.estimate
    xarray.testing.assert_equal(merged, simstudy.open(old / "own.zarr").replicates.estimate)


def aged(study, store, edit=lambda block: block, replicates=80):
    """A store of the study as an earlier version would have left it, had it given other results."""
    simstudy.run(study, store, replicates=replicates, workers=1)
    with StoreWriter(store) as writer:
        (record,) = (manifest := writer.existing.model_copy(deep=True)).estimators
        writer.write_anew(record, 1, [(0, edit(Store(store).read(0, record.label)))])
        record.corrections = 0
        writer.write_manifest(manifest)


def last_one(status, text):
    def edit(block):
        is_last = np.arange(len(block)) == len(block) - 1
        lost = is_last & (status == FAILED)
        return replace(
            block,
            status=np.where(is_last, status, block.status),
            values={key: np.where(lost, np.nan, x) for key, x in block.values.items()},
            message=is_last * float(message_id(text)),
            texts={message_id(text): text},
        )

    return edit


def scaled(quantity, factor):
    def edit(block):
        values = {key: x * (factor if key[0] == quantity else 1) for key, x in block.values.items()}
        return replace(block, values=values)

    return edit


@pytest.mark.parametrize(
    ("edit", "mean", "holds"),
    [
        (last_one(FAILED, "separation"), 0, False),
        (last_one(FAILED, "timed out after 2 s"), 0, True),
        (last_one(WARNED, "take care"), 0, True),
        (scaled("se", 1 + 1e-5), 0, False),
        (scaled("se", 1 + 1e-9), 0, True),
        (scaled("df", np.nan), 0, True),
        (scaled("p_value", 0), 0, False),
        (scaled("p_value", 0), 2, True),
    ],
)
def test_only_a_difference_in_substance_counts(edit, mean, holds, tmp_path):
    estimators = {"mean": {"method": "ols", "formula": f"I(outcome + {mean}) ~ 1"}}
    aged(study := with_data({}, 12, estimators=estimators), tmp_path, edit)
    if not holds:
        with pytest.raises(simstudy.StoreError, match="another version"):
            simstudy.run(study, tmp_path, replicates=81, workers=1)
    simstudy.run(study, tmp_path, replicates=81, keep_results=["mean"] * (not holds), workers=1)
    assert is_current(tmp_path)


@pytest.mark.parametrize(
    ("keep", "holds"),
    [("Y > 0 and X > -9", True), ("Y > 0 or X > 0", False), ("not (Y > 0 and X > 0)", False)],
)
def test_a_rare_missing_value_in_keep_concerns_every_estimator(keep, holds, tmp_path):
    data = {"X": "normal(0, 1)", "Y": "where(bernoulli(1e-6), missing, normal(0, 1))"}
    aged(study := with_data(data, 30, keep=keep), tmp_path, replicates=3)
    refusal = pytest.raises(simstudy.StoreError, match="now follow R")
    with contextlib.nullcontext() if holds else refusal:
        simstudy.run(study, tmp_path, replicates=4, workers=1)
