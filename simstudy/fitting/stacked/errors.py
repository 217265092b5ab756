"""The option ``se: stacked``, applied to an estimator's result."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from simstudy.errors import InputError
from simstudy.fitting.bound_fit import BoundFit
from simstudy.fitting.sample import Sample
from simstudy.fitting.scope import Scope
from simstudy.fitting.stacked.expressions import Tracing
from simstudy.fitting.stacked.fits import Fits
from simstudy.fitting.stacked.sweep import Sweep
from simstudy.inference.design import Design
from simstudy.inference.estimates import TEST, Estimates, Scores, Variance, wald
from simstudy.inference.groups import groups_of
from simstudy.inference.wald import as_planned, with_one_p_value
from simstudy.language.formula import term_name
from simstudy.language.syntax import Call, Node, Number, Operation, canonical
from simstudy.language.values import constant
from simstudy.numerics.arrays import Floats, stacked


class StackedErrors:
    """``fits`` end with the result, and ``stated`` is its ``estimate`` if it is no fit."""

    def __init__(
        self, fits: Sequence[BoundFit], scope: Scope, stated: Node | Mapping[str, Node] | None
    ) -> None:
        self._result = result = fits[-1]
        self._terms = tuple(x for x in result.terms if x != TEST or not result.plan.test)
        if result.plan.is_wild or result.plan.df == "satterthwaite":
            raise InputError("se: stacked takes neither the wild bootstrap nor df: satterthwaite")
        if any(fit.options.get("se") == "stacked" for fit in fits[:-1]):
            raise InputError("se: stacked covers all the steps, so give it to the estimator itself")
        if not result.options.get("cluster"):
            for groups in (groups for fit in fits for groups in fit.clusters):
                name = term_name(tuple(groups))
                raise InputError(f"se: stacked must allow for a step's groups; add cluster: {name}")
            for node in result.usage.positions if stated else ():
                if isinstance(node, Call) and node.function != "subject":
                    raise InputError(f"se: stacked needs cluster, as {canonical(node)} links rows")
        of_fit = Fits()
        tracing = Tracing(scope.skipping_gaps(), of_fit)
        if stated is None:
            self._traced = {x: of_fit.term(tracing, result, x, constant(0)) for x in self._terms}
            return
        entries: list[Node] = []
        for node in stated.values() if isinstance(stated, Mapping) else [stated]:
            places = range(1, (scope.compile(node).width or 0) + 1)
            entries += [Operation("[]", (node, Number(at))) for at in places] or [node]
        self._traced = dict(zip(self._terms, map(tracing, entries), strict=True))

    @np.errstate(all="ignore")
    def __call__(self, sample: Sample, fit: Estimates) -> Estimates:
        result, plan, terms = self._result, self._result.plan, self._terms
        if fit.estimate is None or not {*terms} <= {*fit.terms}:
            return fit
        design, is_unplaced = self._design(sample, fit)
        clusters = None if design.cluster is None else groups_of(design, "cluster", 0)
        # Each term costs a sweep, so those that nothing reads are left without an error.
        is_wrapped = (
            plan.test or plan.bootstrap or plan.permutations or result.options.get("impute")
        )
        wanted = [bool(is_wrapped) or not result.taken or term in result.taken for term in terms]
        influence = np.zeros((sample.count, len(terms), sample.length))
        for at in np.flatnonzero(wanted):
            sweep = Sweep(sample, None if clusters is None else clusters.codes)
            sweep.add(self._traced[terms[at]], np.ones((sample.count, 1)))
            # The number of rows or clusters is taken as fixed, which matters for a total.
            total = sweep.total(found := sweep.run().influence)
            if clusters is not None:
                total = total / clusters.counts[:, None] / clusters.spread(clusters.sizes)
            np.subtract(
                found, total if clusters else total / design.counts[:, None], out=influence[:, at]
            )
        if sample.sizes is not None:
            influence = np.where(design.present[:, None], influence, 0.0)
        estimate = np.ascontiguousarray(fit.estimate[:, [fit.terms.index(x) for x in terms]])
        is_lost = ~np.isfinite(influence.sum(axis=2))
        influence[is_lost] = 0.0
        scores = Scores(np.tile(np.eye(len(terms)), (sample.count, 1, 1)), influence)
        failures = {
            **fit.failures,
            "'cluster' is missing in a row that a step uses": is_unplaced,
            "the stacked error is not finite, as when a step's fit has separation": (
                is_lost & np.isfinite(estimate)
            ).any(axis=1),
        }
        bare = wald(
            terms, estimate, 0 * estimate, sample.level, failures=failures, warnings=fit.warnings
        )
        bare = replace(
            bare, diagnostics=fit.diagnostics, variance=Variance(lambda: estimate, lambda: scores)
        )
        is_given = plan.df is not None and design.df is not None
        found_all = as_planned(design, bare, replace(plan, df="given" if is_given else plan.df))
        if found_all.se is not None and not all(wanted):
            unknown = np.where(wanted, 0, np.nan)
            found_all = replace(
                found_all, **{x: getattr(found_all, x) + unknown for x in ("se", "lower", "upper")}
            )
        found_all = replace(found_all, variance=None)
        is_final = plan.test and not (plan.resamples_rows or plan.permutations)
        return with_one_p_value(found_all) if is_final else found_all

    def _design(self, sample: Sample, fit: Estimates) -> tuple[Design, Floats]:
        """One that holds the clusters and degrees of freedom; and where a cluster is unknown."""
        result, count = self._result, sample.count
        given = result.row_options.build(sample)
        row_data = {name: stacked(given[name], count) for name in given.keys() & {"cluster", "df"}}
        if result.plan.df == "residual" and fit.df is not None:
            row_data["df"] = fit.df[:, :1, None]
        is_unplaced: Any = np.zeros(count, dtype=bool)
        if "cluster" in row_data:
            is_absent = np.isnan(row_data["cluster"])
            if result.usage.across_rows:
                is_unplaced = is_absent.any(axis=(1, 2))
            row_data["cluster"] = np.where(is_absent, -np.finfo(float).max, row_data["cluster"])
        nothing = np.empty((count, 0, sample.length))
        design = Design(
            result.model, nothing, sample.seeds, sample.level, None, sample.sizes, **row_data
        )
        return design, is_unplaced
