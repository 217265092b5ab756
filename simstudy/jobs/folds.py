"""The folds of ``cross_fit``, which all the steps of an estimator share."""

from dataclasses import replace

from simstudy.fitting.bound_fit import method_of, read_row_option
from simstudy.language.syntax import Node, canonical
from simstudy.scenario.model import Estimator
from simstudy.scenario.problems import KeyPath, Problems
from simstudy.user_code.function import UserFunction


def with_fold_clusters(
    entry: Estimator, function: UserFunction | None, path: KeyPath, problems: Problems
) -> Estimator:
    """The estimator with ``cluster`` noted for the folds, and kept only if it has another use."""
    options = dict(entry.options)
    is_crossed = any(x.repetition.folds or "cross_fit" in x.options for x in entry.fits())
    if not (is_crossed and isinstance(written := options.get("cluster"), str)):
        return entry
    clusters: list[Node] = []
    with problems.at(*path, "cluster"):
        clusters = read_row_option("cluster", written)
    is_used = "cluster" in function.options if function else method_of(entry).sandwich
    if not (is_used or options.keys() & {"bootstrap", "permutations", "resampling"}):
        del options["cluster"]
    repetition = replace(entry.repetition, clusters=tuple(clusters))
    return replace(entry, options=options, repetition=repetition)


def _is_fit(step: Estimator) -> bool:
    return bool(step.method or step.model) and not step.is_column


def with_shared_folds(plan: Estimator, path: KeyPath, problems: Problems) -> Estimator:
    """The plan with the same clusters in each step, and its ``cross_fit`` in all its fits."""
    named = dict.fromkeys(filter(None, (fit.repetition.clusters for fit in plan.fits())))
    folds, clusters = plan.repetition.folds, next(iter(named), ())
    if len(named) > 1:
        first, second, *_ = (":".join(map(canonical, nodes)) for nodes in named)
        problems.add(path, f"its steps share their folds, so name one of {first} and {second}")
    if folds and not any(map(_is_fit, plan.fits()[1:])):
        problems.add((*path, "cross_fit"), "it is for fits under steps, and there are none")

    def shared(step: Estimator, is_step: bool) -> Estimator:
        given = step.repetition
        own = given.folds or (folds if _is_fit(step) else None)
        own = own if is_step else None
        steps = {
            k: shared(x, True) if isinstance(x, Estimator) else x for k, x in step.steps.items()
        }
        given = replace(given, folds=own, clusters=clusters if own else ())
        return replace(step, steps=steps, repetition=given)

    return shared(plan, False)
