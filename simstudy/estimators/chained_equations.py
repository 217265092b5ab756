"""Fill one data set's missing values by chained equations with matched donors."""

from collections.abc import Collection, Mapping
from typing import Self

import numpy as np

from simstudy.numerics.arrays import Floats

try:
    from sklearn.impute import IterativeImputer
except ImportError:  # It is experimental before scikit-learn 1.10.
    from sklearn.experimental import enable_iterative_imputer  # noqa: F401
    from sklearn.impute import IterativeImputer

_SWEEPS = 10
_DONORS = 5
_MOST_DISCRETE_VALUES = 20
# The imputer's predictors repeat one another, so its regressions need a trace of a penalty.
_RIDGE = 1e-8


def completed_variables(
    variables: Mapping[str, Floats],
    categorical: Collection[str],
    columns: Floats,
    copies: int,
    rng: np.random.Generator,
) -> dict[str, Floats]:
    """Each variable as (copy, subject), with its gaps filled by an independent chain in each copy.

    A variable is predicted from all the others and from those of the model's ``columns`` that
    are complete, so that the interactions and transformations of the analysis inform it too.
    """
    filled = {name: np.tile(values, (copies, 1)) for name, values in variables.items()}
    incomplete = [name for name, values in variables.items() if np.isnan(values).any()]
    if not incomplete:
        return filled
    known = [_standardised(column) for column in columns if np.isfinite(column).all()]
    scores = _scores(variables, categorical, known)
    complete = [scores[name] for name in variables if name not in incomplete]
    table = np.column_stack([*(scores[name] for name in incomplete), *complete, *known])
    imputer = IterativeImputer(
        _Matching(rng),
        sample_posterior=True,
        # A lone incomplete variable has nothing to converge to.
        max_iter=_SWEEPS if len(incomplete) > 1 else 1,
        skip_complete=True,
        random_state=0,
    )
    for copy in range(copies):
        for name, drawn in zip(incomplete, imputer.fit_transform(table).T, strict=False):
            gaps = np.isnan(variables[name])
            observed = variables[name][~gaps]
            if name in categorical or _is_discrete(observed):
                filled[name][copy, gaps] = _nearest(drawn[gaps], scores[name][~gaps], observed)
            else:
                filled[name][copy, gaps] = _in_own_units(drawn[gaps], observed)
    return filled


class _Matching:
    """A regressor that draws its prediction from a donor, a subject with a similar linear fit.

    A discrete target takes the donor's value. A continuous one takes the donor's residual, which
    avoids the bias of matching where the incomplete subjects lie beyond the observed ones.

    Coefficients and donors both come from a bootstrap resample of the observed subjects. That
    carries their uncertainty into the spread between imputations, as Rubin's rules require;
    the imputer's default regressor holds its coefficients fixed, and understates that spread.
    """

    def __init__(self, rng: np.random.Generator) -> None:
        self._rng = rng

    def __sklearn_clone__(self) -> Self:
        """Share the generator, which the usual deep copy would rewind for every regression."""
        return type(self)(self._rng)

    def fit(self, predictors: Floats, target: Floats) -> Self:
        self._discrete = _is_discrete(target)
        rows = self._rng.integers(len(target), size=len(target))
        predictors, target = predictors[rows], target[rows]
        centred = predictors - predictors.mean(axis=0)
        penalty = _RIDGE * len(target) * np.eye(centred.shape[1])
        self._slopes = np.linalg.solve(centred.T @ centred + penalty, centred.T @ target)
        means = self._means(predictors)
        order = np.argsort(means, kind="stable")
        self._donor_means, self._donor_values = means[order], target[order]
        return self

    def predict(self, predictors: Floats, return_std: bool = True) -> tuple[Floats, Floats]:
        """The draws, and an SD of zero so that the imputer adds no noise of its own."""
        means, count = self._means(predictors), len(self._donor_means)
        first = np.searchsorted(self._donor_means, means, side="left")
        ties = np.searchsorted(self._donor_means, means, side="right") - first
        width = min(2 * _DONORS, count)
        window = np.clip(first - _DONORS, 0, count - width)[:, None] + np.arange(width)
        by_distance = np.abs(self._donor_means[window] - means[:, None]).argsort(kind="stable")
        choice = self._rng.random(len(means))
        subjects, rank = np.arange(len(means)), (choice * min(_DONORS, count)).astype(int)
        nearby = window[subjects, by_distance[subjects, rank]]
        # With discrete predictors many donors match exactly, and all of them deserve a chance.
        donors = np.where(ties > _DONORS, first + (choice * ties).astype(int), nearby)
        shift = 0.0 if self._discrete else means - self._donor_means[donors]
        return self._donor_values[donors] + shift, np.zeros(len(means))

    def _means(self, predictors: Floats) -> Floats:
        # Rounding makes equal rows tie exactly.
        return (predictors @ self._slopes).round(9)


def _is_discrete(observed: Floats) -> bool:
    return len(np.unique(observed)) <= _MOST_DISCRETE_VALUES


def _nearest(drawn: Floats, scores: Floats, observed: Floats) -> Floats:
    """The observed value whose score is closest to each draw."""
    levels, first = np.unique(scores, return_index=True)
    return observed[first[np.searchsorted((levels[:-1] + levels[1:]) / 2, drawn)]]


def _in_own_units(drawn: Floats, observed: Floats) -> Floats:
    """Undo `_standardised`. A variable never seen below zero stays so: it may be logged."""
    floor = observed.min() if observed.min() >= 0 else -np.inf
    return np.maximum(observed.mean() + observed.std() * drawn, floor)


def _scores(
    variables: Mapping[str, Floats], categorical: Collection[str], known: list[Floats]
) -> dict[str, Floats]:
    """Every variable as one standardised column."""
    numeric = {
        name: _standardised(variables[name]) for name in variables if name not in categorical
    }
    n = len(next(iter(variables.values())))
    predictors = np.nan_to_num(np.column_stack([np.zeros(n), *known, *numeric.values()]))
    return {
        name: _category_scores(values, predictors) if name in categorical else numeric[name]
        for name, values in variables.items()
    }


def _standardised(values: Floats) -> Floats:
    return (values - np.nanmean(values)) / (np.nanstd(values) or 1.0)


def _category_scores(codes: Floats, predictors: Floats) -> Floats:
    """A number for each category: the scoring that ``predictors`` explain best (Fisher's)."""
    observed = ~np.isnan(codes)
    _, category, counts = np.unique(codes[observed], return_inverse=True, return_counts=True)
    indicators = np.eye(len(counts))[category] / np.sqrt(counts)
    centred = predictors[observed] - predictors[observed].mean(axis=0)
    fitted = centred @ np.linalg.lstsq(centred, indicators, rcond=_RIDGE)[0]
    best = np.linalg.eigh(fitted.T @ fitted).eigenvectors[:, -1] / np.sqrt(counts)
    scores = np.full(len(codes), np.nan)
    # The nudge keeps categories apart that the predictors cannot tell from each other.
    scores[observed] = best[category] + _RIDGE * category
    return _standardised(scores)
