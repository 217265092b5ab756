"""A function in R or Python, or a class in scikit-learn's style, as a fit or as a step."""

import contextlib
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from simstudy.errors import InputError
from simstudy.fitting.bound_fit import BoundFit
from simstudy.fitting.design_matrix import DesignMatrix
from simstudy.fitting.functions.answers import Answer, Reader, ResultRow, estimates_of, problem_with
from simstudy.fitting.functions.exchange import (
    COVARIANCE,
    COVARIANCE_IN_PYTHON,
    COVARIANCE_IN_R,
    ResultReader,
    data_sets,
    replicate_numbers,
)
from simstudy.fitting.functions.library_results import NO_STANDARD_ERROR, predictions
from simstudy.fitting.refitting import FittedModel
from simstudy.fitting.regression import formula_usage
from simstudy.fitting.repetition.samples import own_seeds
from simstudy.fitting.sample import Sample
from simstudy.fitting.scope import Scope
from simstudy.fitting.usage import Usage
from simstudy.generation.batch import Batch
from simstudy.generation.function_calls import call_on_each, row_values
from simstudy.generation.own_process import data_sets_for_r, texts_in
from simstudy.inference.design import INTERCEPT, Model
from simstudy.inference.estimates import TEST, Estimates
from simstudy.language.formula_parser import parse_formula
from simstudy.language.parser import parse_expression
from simstudy.language.syntax import Name, Node
from simstudy.language.values import REPLICATES, ROWS, Value
from simstudy.numerics.arrays import Floats, stacked
from simstudy.numerics.random import stream_key
from simstudy.scenario.model import Estimator
from simstudy.user_code.calls import Monitor, call_python
from simstudy.user_code.function import MalformedError, Reply
from simstudy.user_code.python.function import PythonFunction
from simstudy.user_code.r.function import RFunction

Changes = Mapping[str, Value]
"""The values that a prediction gives to some variables."""

_WORD = re.compile(r"[\w.]+")
# What the libraries call their arguments that name clusters, and that choose or weight rows.
_OF_CLUSTERS = ("cluster", "clusters", "groups", "id", "random", "cov_kwds", "vcov")
_OF_ROWS = ("subset", "weights")


class FunctionFit(BoundFit):
    """A function as a fit. It is given every variable, and the earlier steps as columns.

    The wrappers take it to read the variables that its formula and its arguments name; without a
    formula, those that its code names; and failing those, all.
    """

    is_function = True

    def __init__(self, entry: Estimator, scope: Scope, monitor: Monitor) -> None:
        super().__init__(entry, scope)
        assert entry.call is not None
        self._call, self._monitor, self._text = entry.call, monitor, entry.own_formula
        self._asked: dict[tuple[str, str] | str, None] = {}
        self._predictions: dict[Any, Changes] = {}
        self._is_last = False
        function, arguments = self._call.function, self._call.arguments
        with contextlib.suppress(InputError):  # It may be in the library's own grammar.
            self.formula = parse_formula(self._text or "")
            self.layout = DesignMatrix(self.formula, self.scope, labelled_outcome=True)
        self._columns = self._steps_given()
        self.usage = self._usage()
        # R's functions are known by their text; Python's may be given any objects.
        known_as = function.key if isinstance(function, RFunction) else id(function)
        self._call_key = (
            known_as,
            function.name,
            repr(arguments),
            monitor.timeout,
            self.row_options.key,
            scope.step_keys(self._columns),
        )
        self.key = repr(
            (
                self._call_key,
                self._text,
                self._call.returns,
                self._call.read,
                entry.terms,
                self.options,
            )
        )

    @property
    def model(self) -> Model:  # type: ignore[override]
        """A model of just the terms that are taken, as what it reports is not known in advance."""
        return Model((), tuple(self.taken))

    @property
    def title(self) -> str:
        return self._call.function.name

    @property
    def clusters(self) -> list[list[Node]]:
        named = (self._named_in(name) for name in _OF_CLUSTERS if self._call.function.is_library)
        own: list[list[Node]] = [[Name(names[-1])] for names in named if names]
        return super().clusters + own

    @property
    def has_bounded_outcome(self) -> bool:
        return "gaussian" not in str(self._call.arguments.get("family", "gaussian")).lower()

    @property
    def tests_a_size(self) -> bool:
        return bool(self._call.arguments.get("mu"))

    def problems(self) -> list[str]:
        if self.plan.permutations and self.tests_a_size and self._call.function.is_library:
            return [
                f"{self.title} cannot take mu with permutations, which test for no effect at all"
            ]
        return super().problems() if self.taken else []

    def take(self, name: str | None, quantity: str) -> str:
        self.taken[term := name or TEST] = None
        self._asked[quantity, term] = None
        return term

    def take_diagnostic(self, name: str) -> None:
        self._asked[name] = None

    def take_covariance(self, keys: Sequence[str]) -> None:
        """Have it read from its result, as these diagnostics."""
        function = self._call.function
        if function.is_batched or function.is_learner:
            raise InputError(f"{self.title} gives no covariances")
        code = COVARIANCE_IN_R if isinstance(function, RFunction) else COVARIANCE_IN_PYTHON
        self._call = replace(self._call, read={**self._call.read, COVARIANCE: code})
        self._asked |= dict.fromkeys(keys)

    def report(self, estimands: Sequence[str] | None) -> dict[str, str]:
        self._is_last = True
        self.taken = dict.fromkeys(() if estimands is None else estimands or [TEST])
        return {term: term for term in self.taken}

    def fit(self, sample: Sample) -> FittedModel:
        return self._results(sample)[0]

    def prediction(self, changes: Changes, identity: Any, is_known: bool) -> Value:
        """Each row's prediction. No fit is kept, as a forest a replicate would fill the memory.

        So it predicts as soon as it is made, or is made again for changes that come later.
        """
        if self._call.function.is_batched:
            raise InputError(f"{self.title} is batched, so it gives no fitted values")
        if is_known:
            self._predictions[identity] = changes

        def predict(sample: Sample) -> Floats:
            if is_known:
                return self._results(sample)[1][identity]
            return self._with_predictions(sample, {identity: changes})[1][identity]

        return Value((REPLICATES, ROWS), lambda sample: sample.once(identity, predict))

    def _fit(self, sample: Sample) -> FittedModel:
        return self.fit(sample)

    def _results(self, sample: Sample) -> tuple[FittedModel, dict[Any, Floats]]:
        key = self.key, self._is_last, *self.taken, *self._asked, *self._predictions
        return sample.once(key, lambda _: self._with_predictions(sample, self._predictions))

    def _with_predictions(
        self, sample: Sample, wanted: Mapping[Any, Changes]
    ) -> tuple[FittedModel, dict[Any, Floats]]:
        reader = self._reader(sample.level)
        replies = self._replies(sample, reader, list(wanted.values()))
        self._monitor.note(replies)
        predicted = {
            identity: np.full((sample.count, sample.length), np.nan) for identity in wanted
        }
        rows = []
        # A step may do without a standard error, and a bootstrap supplies one.
        excused = NO_STANDARD_ERROR if self.plan.resamples_rows or not self._is_last else None
        for at, (value, failure, warning, _) in enumerate(replies):
            warning = None if excused and excused in (warning or "") else warning
            answer, columns = ({}, ()) if failure else value
            rows.append(
                ResultRow(answer, failure or problem_with(answer) or self._lack(answer), warning)
            )
            for whole, column in zip(predicted.values(), columns, strict=False):
                whole[at, : len(column)] = column
        estimates = estimates_of(rows, reader.reader.terms, sample.level)
        return self._with_test(estimates, sample), predicted

    def _reader(self, level: float) -> ResultReader:
        call, quantities = self._call, {key[0] for key in self._asked if isinstance(key, tuple)}
        is_test = call.gives_p_value if self._is_last else quantities == {"p_value"}
        reader = Reader(
            tuple(self.taken), self.renamed, call.returns, "p_value" if is_test else "estimate"
        )
        needs_results = self._is_last or any(key not in call.read for key in self._asked)
        return ResultReader(reader, call.read, level, needs_results)

    def _lack(self, answer: Answer) -> str | None:
        for key in self._asked:
            if isinstance(key, str) and key not in answer:
                return f"it gives no diagnostic '{key}'"
            follows = isinstance(key, tuple) and key[0] != "estimate" and ("se", key[1]) in answer
            if key not in answer and not follows:
                return f"it gives no {key[0]}" + f" for {key[1]}" * (key[1] != TEST)
        return None

    def _replies(self, sample: Sample, reader: ResultReader, wanted: list[Changes]) -> list[Reply]:
        """A reply for each data set, whose value is an answer and the wanted predictions."""
        function, batch = self._call.function, self._data(sample)
        new = [
            data_sets(sample, self.scope.with_values(changes), [*self._columns, *changes])
            for changes in wanted
        ]
        if isinstance(function, RFunction):
            return self._in_r(function, sample, reader, batch, new)
        assert isinstance(function, PythonFunction)
        frames = [each.frames() for each in new]

        def use(result: Any, data: Any, positions: Sequence[int]) -> list[Any]:
            answers = reader.of_python(
                result, data, len(positions) if function.is_batched else None
            )
            predicted = [predictions(result, each[positions[0]]) for each in frames]
            return [(answer, predicted) for answer in answers]

        numbers, arguments = replicate_numbers(sample), self._call.arguments
        return call_on_each(function, arguments, batch, use, numbers, sample.seeds, self._monitor)

    def _in_r(
        self,
        function: RFunction,
        sample: Sample,
        reader: ResultReader,
        batch: Batch,
        new: list[Batch],
    ) -> list[Reply]:
        settings = {"options": self._call.arguments, "level": sample.level}
        if is_more := bool(new or reader.codes or reader.wanted != "results"):
            settings |= {"wanted": reader.wanted, "read": list(reader.codes.values())}

        def call(sample: Sample) -> list[Reply]:
            data, others = data_sets_for_r(batch), [data_sets_for_r(each) for each in new]
            timeout = self._monitor.timeout
            return function.call_each("estimate", sample.seeds, data, settings, timeout, others)

        def read(reply: Reply) -> Reply:
            if reply.failure:
                return reply
            result, values, predicted = reply.value if is_more else (reply.value, (), ())
            try:
                return Reply((reader.of_r(result, values), predicted), None, reply.warning)
            except MalformedError as error:
                return Reply(None, f"malformed result: {error}")

        # Estimators that only take different parts of one result share its calls.
        return list(map(read, call(sample) if is_more else sample.once(self._call_key, call)))

    def _data(self, sample: Sample) -> Batch:
        rows = self.row_options.chosen(sample) if self.row_options.subset else None
        return data_sets(sample, self.scope, self._columns, self._groupings, rows)

    def _named_in(self, *arguments: str) -> list[str]:
        texts = texts_in([self._call.arguments.get(name) for name in arguments])
        return self._known(_WORD.findall(" ".join(texts)))

    def _known(self, words: Any) -> list[str]:
        """The variables and the columns of steps among these words."""
        scope = self.scope
        is_step = {name for name in scope.steps if name in scope.scope}.__contains__
        return [
            word for word in dict.fromkeys(words) if is_step(word) or scope.variables.holder(word)
        ]

    def _steps_given(self) -> list[str]:
        values = {name: self.scope.scope.get(name) for name in self.scope.steps if name[0] != "("}
        names = [name for name, value in values.items() if value and len(value.shape) <= 3]
        if self._call.function.is_library and self.layout:  # It reads only what it is told to.
            named = {*self.layout_names, *self._named_in(*self._call.arguments)}
            return [name for name in names if name in named]
        return names

    @property
    def layout_names(self) -> list[str]:
        return self.formula.variables if self.formula and self.layout else []

    def _usage(self) -> Usage:
        scope, call = self.scope, self._call
        special = (*_OF_CLUSTERS, *_OF_ROWS) if call.function.is_library else ()
        named = self._named_in(
            *(x for x in call.arguments if x not in (*special, "formula", "condition"))
        )
        if self.formula and self.layout:
            usage = formula_usage(self.formula, scope)
        else:
            words = _WORD.findall(self._text) if self._text else sorted(call.function.words)
            everything = [name for name in scope.variables.names if name not in scope.units]
            usage, named = Usage(), [*self._known(words), *named] or sorted(everything)
        # Numbers of units tell groups apart, whatever else the function makes of them.
        groups = [*self._named_in(*_OF_CLUSTERS if special else ()), *scope.units]
        usage |= scope.usage(map(Name, named), map(Name, groups)) | self.row_options.usage
        usage |= scope.usage(map(Name, self._named_in(*special))).as_condition()
        conditions = self.row_options.of("subset")
        with contextlib.suppress(InputError, KeyError, TypeError):
            scope.compile(own := parse_expression(call.arguments["subset"] if special else ""))
            conditions.append(own)
        unnamed = scope.usage(Name(name) for name in self._columns if name not in usage.steps)
        usage = usage.read_by("fit", conditions) | replace(unnamed.as_groups(), readings=())
        labels = (x.node for x in usage.carried if x.kind == "groups")
        self._groupings = [
            x.name for x in labels if isinstance(x, Name) and x.name not in scope.steps
        ]
        return usage | Usage(has_function=True)


class FunctionColumn(FunctionFit):
    """The step ``{function: ...}``. Its missing values leave their rows out of later fits."""

    def __init__(self, entry: Estimator, scope: Scope, monitor: Monitor) -> None:
        super().__init__(entry, scope, monitor)
        self.usage |= Usage(leaves_gaps=True)
        self.key = repr((self.key, self.name))  # Two steps that draw must not draw alike.
        self.value = Value((REPLICATES, ROWS), lambda sample: self._column(sample)[0])

    def fit(self, sample: Sample) -> FittedModel:
        return FittedModel(self._column(sample)[1], ())

    def _column(self, sample: Sample) -> tuple[Floats, Estimates]:
        def call(sample: Sample) -> tuple[Floats, Estimates]:
            seeds = own_seeds(sample) ^ stream_key("step", self.name)[0]
            given = self._call.arguments, self._data(sample), replicate_numbers(sample), seeds
            values, replies = row_values(self._call.function, *given, self._monitor)
            rows = [ResultRow({}, reply.failure, reply.warning) for reply in replies]
            return values, estimates_of(rows, (), sample.level)

        return sample.once(self.key, call)


class Learner(FunctionFit):
    """A scikit-learn class, fitted to complete rows with no intercept, seeded by replicate."""

    layout: DesignMatrix

    def __init__(self, entry: Estimator, scope: Scope, monitor: Monitor) -> None:
        if not entry.own_formula:
            raise InputError("a learner needs the key 'formula'")
        formula = parse_formula(entry.own_formula)
        model = DesignMatrix(formula, scope.skipping_gaps(), labelled_outcome=True).model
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
            self._predictors(DesignMatrix(self.formula, s, labelled_outcome=True), sample)
            for s in scopes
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

    def _predictors(self, layout: DesignMatrix, sample: Sample) -> Floats:
        """The predictors, as (replicate, row, column)."""
        return stacked(layout.columns(sample, self._names), sample.count).swapaxes(1, 2)

    def _coefficients(self, learner: Any) -> dict[str, float]:
        if np.size(getattr(learner, "coef_", ())) != len(self._names):
            raise MalformedError(
                f"{type(learner).__name__} has no coefficients; make it a step, and use fitted()"
            )
        slopes = dict(zip(self._names, np.ravel(learner.coef_).tolist(), strict=True))
        return {INTERCEPT: float(np.ravel(getattr(learner, "intercept_", 0))[0]), **slopes}


def _predicted(learner: Any, x: Floats) -> Floats:
    """A learner's predictions; for a classifier, the probability of 1 or the second label."""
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
