"""Stores made from arrays, for tests of what reads them."""

import numpy as np

from simstudy.store.manifest import CellRecord, EstimatorRecord, Manifest
from simstudy.store.reader import Store
from simstudy.store.replicates import FAILED, OK, Replicates
from simstudy.store.writer import StoreWriter


def fits(estimate=None, *, se=None, status=None, diagnostics=None, term="x", **values):
    """Replicates of one term. An SE brings normal 95% limits, and a NaN estimate has failed."""
    if se is not None:
        se = np.where(np.isnan(estimate), np.nan, se)
        half = 1.959963984540054 * se
        values = {"se": se, "lower": estimate - half, "upper": estimate + half, **values}
    if estimate is not None:
        values["estimate"] = estimate
    values = {(name, term): np.asarray(each, dtype=float) for name, each in values.items()}
    if status is None:
        status = np.where(np.isnan(next(iter(values.values()))), FAILED, OK)
    return Replicates(0, np.asarray(status, dtype=float), values, diagnostics or {})


def make_store(path, cells, *, truth=0.0, requested=None, **manifest):
    """``cells`` is a list of (levels, {label: Replicates}) pairs."""
    factors, terms = {}, {}
    for levels, results in cells:
        for name, level in levels.items():
            factors.setdefault(name, {})[level] = None
        for label, replicates in results.items():
            terms.setdefault(label, {}).update({term: None for _, term in replicates.values})
    every_term = list({term: None for own in terms.values() for term in own})
    records = [
        CellRecord(
            levels=levels,
            truths=dict.fromkeys(every_term, truth),
            requested={label: requested or len(each) for label, each in results.items()},
        )
        for levels, results in cells
    ]
    study = Manifest(
        name="study",
        factors={name: list(levels) for name, levels in factors.items()},
        terms=every_term,
        estimators=[EstimatorRecord(label=label, terms=list(own)) for label, own in terms.items()],
        cells=records,
        **manifest,
    )
    with StoreWriter(path) as writer:
        writer.write_manifest(study)
        for index, (_, results) in enumerate(cells):
            for label, replicates in results.items():
                if len(replicates):
                    writer.append(index, label, replicates)
    return Store(path)
