"""A class in scikit-learn's style as a fit, with its columns made from a formula."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from simstudy.errors import InputError
from simstudy.estimators.design import INTERCEPT
from simstudy.fitting.columns.layout import Layout
from simstudy.fitting.functions.data_sets import replicate_numbers
from simstudy.fitting.functions.fits import Changes, FunctionFit
from simstudy.fitting.functions.reading import ResultReader
from simstudy.fitting.sample import Sample
from simstudy.fitting.scope import Scope
from simstudy.language.formula import parse_formula
from simstudy.numerics.arrays import Floats, stacked
from simstudy.scenario.estimator_model import Estimator
from simstudy.user_code.calls import Monitor, call_python
from simstudy.user_code.function import MalformedError, Reply
from simstudy.user_code.python.function import PythonFunction


class Learner(FunctionFit):
    """It is fitted to the complete rows, without an intercept, and seeded by replicate."""

    layout: Layout

    def __init__(self, entry: Estimator, scope: Scope, monitor: Monitor) -> None:
        if not entry.own_formula:
            raise InputError("a learner needs the key 'formula'")
        formula = parse_formula(entry.own_formula)
        model = Layout(formula, scope.skipping_gaps(), labelled_outcome=True).model
        if model.censored or model.endogenous or model.random or model.offset:
            raise InputError("a learner takes an outcome and predictors alone, as in Y ~ A + X")
        super().__init__(entry, scope, monitor)
        self._names = [name for name in model.regressors if name != INTERCEPT]
        if not self._names:
            raise InputError("a learner needs a predictor")

    @property
    def has_bounded_outcome(self) -> bool:
        return False

    def _replies(self, sample: Sample, reader: ResultReader, wanted: list[Changes]) -> list[Reply]:
        assert self.formula is not None
        function = self._call.function
        assert isinstance(function, PythonFunction)
        x, y = (
            self._predictors(self.layout, sample),
            sample.whole(self.layout.build(sample).columns[-1]),
        )
        weights = self.row_options.build(sample).get("weights")
        w = sample.whole(weights[0]) if weights else np.ones(y.shape)
        used = (
            self.row_options.chosen(sample) & ~np.isnan(x).any(axis=2) & ~np.isnan(y + w) & (w != 0)
        )
        scopes = (self.scope.with_values(changes) for changes in wanted)
        new = [
            self._predictors(Layout(self.formula, s, labelled_outcome=True), sample) for s in scopes
        ]

        def work(build: Callable[..., Any], positions: Sequence[int], options: Any) -> list[Any]:
            at, rows = positions[0], used[positions[0]]
            learner = build(None, **options)
            parameters = learner.get_params().items()
            unseeded = [k for k, v in parameters if k.endswith("random_state") and v is None]
            learner.set_params(**dict.fromkeys(unseeded, int(sample.seeds[at]) >> 32))
            is_weighted = (w[at, rows] != 1).any()
            learner.fit(
                x[at, rows], y[at, rows], **{"sample_weight": w[at, rows]} if is_weighted else {}
            )
            coefficients = self._coefficients(learner) if reader.wanted == "results" else {}
            (answer,) = reader.of_python(learner, None, None, {"estimate": coefficients})
            return [(answer, [_predicted(learner, each[at]) for each in new])]

        batches, numbers = [[at] for at in range(sample.count)], replicate_numbers(sample)
        seeds, arguments = sample.seeds.tolist(), self._call.arguments
        return call_python(function, arguments, work, batches, numbers, seeds, self._monitor)

    def _predictors(self, layout: Layout, sample: Sample) -> Floats:
        """(replicate, subject, column)."""
        return stacked(layout.columns(sample, self._names), sample.count).swapaxes(1, 2)

    def _coefficients(self, learner: Any) -> dict[str, float]:
        if np.size(getattr(learner, "coef_", ())) != len(self._names):
            raise MalformedError(
                f"{type(learner).__name__} has no coefficients; make it a step, and use fitted()"
            )
        slopes = dict(zip(self._names, np.ravel(learner.coef_).tolist(), strict=True))
        return {INTERCEPT: float(np.ravel(getattr(learner, "intercept_", 0))[0]), **slopes}


def _predicted(learner: Any, x: Floats) -> Floats:
    """For a classifier, the probability of the class 1, or of the second label."""
    rows, values = ~np.isnan(x).any(axis=1), np.full(len(x), np.nan)
    if not hasattr(learner, "classes_"):
        values[rows] = learner.predict(x[rows])
        return values
    classes = learner.classes_.tolist()
    if not hasattr(learner, "predict_proba"):
        raise MalformedError(f"{type(learner).__name__} gives no probabilities")
    if len(classes) != 2 and classes not in ([0], [1]):
        raise MalformedError(f"it predicts {len(classes)} classes, not two")
    values[rows] = learner.predict_proba(x[rows])[:, 1] if len(classes) == 2 else classes[0]
    return values
