"""A formula's columns for the data of one cell."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from simstudy.errors import InputError
from simstudy.estimators.design import Design, Model, Source
from simstudy.generation.batch import Batch
from simstudy.generation.columns import Layout
from simstudy.generation.own_process import OwnProcess
from simstudy.generation.process import Process
from simstudy.language.compiler import split_column_name
from simstudy.language.formula import Formula
from simstudy.numerics.arrays import Floats, Words


class CellModel:
    """``sample`` shows the variables of a process that does not declare them."""

    def __init__(
        self,
        formula: Formula,
        process: Process | OwnProcess,
        values: Mapping[str, Any],
        sample: Batch | None = None,
    ) -> None:
        named = formula.variables
        present = sample.variables if sample else process.variables
        constants = {name: values[name] for name in named if name in values and name not in present}
        self._blocks = blocks = process.blocks
        bases = (base if (base := split_column_name(name)[0]) in blocks else name for name in named)
        self._variables = [name for name in dict.fromkeys(bases) if name in present]
        self._categories = sample.categories if sample else process.categories
        try:
            self.layout = Layout(
                formula,
                categories=self._categories,
                levels=process.levels,
                blocks=blocks,
                constants=constants,
                known=present,
            )
        except InputError as error:
            raise InputError(f"in {formula.text}: {error}") from None
        layout = self.layout
        self.model = Model(layout.outcome, layout.exogenous, layout.endogenous, layout.instruments)

    def design(self, batch: Batch, seeds: Words, level: float) -> Design:
        source = None
        if batch.incomplete:
            used = Batch(0, 0, {name: batch.variables[name] for name in self._variables})
            source = Source(used.columns(), self._build_from_columns, frozenset(self._categories))
        return Design(self.model, self.layout.separate(batch.variables), seeds, level, source)

    def _build_from_columns(self, columns: Mapping[str, Floats]) -> Floats:
        """Imputation sees a block as separate columns."""
        variables = dict(columns)
        for name in self._blocks.keys() & self._variables:
            parts = range(1, self._blocks[name] + 1)
            variables[name] = np.stack([columns[f"{name}{at}"] for at in parts])
        return self.layout.build(variables)
