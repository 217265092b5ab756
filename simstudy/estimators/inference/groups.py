"""Rows that belong together: clusters, blocks and the levels of absorbed effects."""

from typing import Literal

import numpy as np

from simstudy.estimators.design import Design
from simstudy.numerics.groups import Groups, groups_by_appearance

Labels = Literal["cluster", "absorb", "blocks"]


def groups_of(design: Design, name: Labels, *columns: int) -> Groups:
    """By the combinations of these columns of a field of labels; by default, of all."""
    return design.shared(_groups_of, name, columns or tuple(range(design.row_data[name].shape[1])))


def units_of(design: Design, *, clustered: bool = True) -> Groups:
    """What is independent: the clusters, or else the rows."""
    if clustered and design.cluster is not None:
        return groups_of(design, "cluster")
    return Groups(np.where(design.present, np.arange(design.n), -1), design.counts)


def _groups_of(design: Design, name: Labels, columns: tuple[int, ...]) -> Groups:
    if len(columns) == 1:
        return groups_by_appearance(design.row_data[name][:, columns[0]], design.counts)
    first, rest = groups_of(design, name, columns[0]), groups_of(design, name, *columns[1:])
    return groups_by_appearance(first.codes * design.n + rest.codes, design.counts)
