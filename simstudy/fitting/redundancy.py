"""Generated columns that a data set leaves empty or redundant, such as those of an absent level."""

from collections.abc import Collection
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from simstudy.inference.design import Design, Model
from simstudy.numerics.arrays import Booleans, Floats
from simstudy.numerics.linear_algebra import linear_relations


class Relations(NamedTuple):
    """How each of some columns follows from those before it, in each data set.

    Attributes
    ----------
    dependent
        (replicate, column).
    slopes
        (replicate, column, column): a dependent column's on the others, and otherwise zero.
    """

    dependent: Booleans
    slopes: Floats

    @property
    def involved(self) -> Booleans:
        """A (replicate, column) mask of the coefficients that the data cannot tell apart."""
        return self.dependent | self.slopes.any(axis=1)


def relations(design: Design, names: tuple[str, ...]) -> Relations:
    """The linear relations among these columns of a design that has no missing values."""
    columns = design.columns[:, [design.model.columns.index(name) for name in names]]
    return Relations(*linear_relations(columns, design.sizes))


def redundant(design: Design, generated: Collection[str]) -> tuple[Booleans, Relations]:
    """Which of ``model.columns`` to drop in each data set, and the regressors' relations."""
    model = design.model
    dropped = np.zeros((design.replicates, len(model.columns)), dtype=bool)
    among_regressors = relations(design, model.regressors)
    dropped[:, [model.columns.index(name) for name in model.regressors]] = (
        among_regressors.dependent
    )
    if model.instruments:
        predictors = model.exogenous + model.instruments
        dropped[:, : len(predictors)] = relations(design, predictors).dependent
    return dropped & [name in generated for name in model.columns], among_regressors


def model_without(model: Model, names: Collection[str]) -> Model:
    def kept(columns: tuple[str, ...]) -> tuple[str, ...]:
        return tuple(name for name in columns if name not in names)

    return replace(
        model,
        exogenous=kept(model.exogenous),
        endogenous=kept(model.endogenous),
        instruments=kept(model.instruments),
        factors=tuple((text, kept(columns)) for text, columns in model.factors if kept(columns)),
    )


def design_without(design: Design, names: Collection[str]) -> Design:
    kept = [at for at, name in enumerate(design.model.columns) if name not in names]

    def picked(columns: Floats) -> Floats:
        return np.ascontiguousarray(columns[:, kept])

    return replace(design, model=model_without(design.model, names), data=picked(design.columns))
