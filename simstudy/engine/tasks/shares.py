"""Which replicates one of N parts of a study runs. It follows from the scenario alone.

What a cell costs is not known, and parts cannot compare notes. So a part takes an equal slice of
every cell. That would give each part of a very large grid thousands of tiny files, so there the
cells are first dealt into hands of a few hundred, each shared among some of the parts.
"""

import math
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

from simstudy.engine.tasks.planner import Need

_CELLS_A_HAND = 250
_GOLDEN = (math.sqrt(5) - 1) / 2
"""Its multiples spread evenly and fall in step with no period of a grid."""


def share_of(needs: Sequence[Need], index: int, count: int) -> list[Need]:
    """The part of each need that falls to part ``index``, from 1, of ``count``."""
    needs = sorted(
        needs, key=lambda need: (need.job.subjects, repr(sorted(need.job.levels.items())))
    )
    by_size = list(dict.fromkeys(need.cell for need in needs))
    hands = max(min(len(by_size) // _CELLS_A_HAND, count), 1)
    hand = (index - 1) * hands // count
    parts = range(math.ceil(hand * count / hands), math.ceil((hand + 1) * count / hands))
    cells = {cell for rank, cell in enumerate(by_size) if int(rank * _GOLDEN % 1 * count) in parts}
    own = (need for need in needs if need.cell in cells)
    return list(_slices(own, parts.index(index - 1), len(parts)))


def _slices(needs: Iterable[Need], place: int, count: int) -> Iterator[Need]:
    """Replicates that do not divide evenly go to each part in turn, for each estimator."""
    dealt: Counter[str] = Counter()
    for need in needs:
        turn = dealt[need.fit.label] % count
        dealt[need.fit.label] += need.target
        start, stop = ((edge * need.target + turn) // count for edge in (place, place + 1))
        if start < stop:
            yield replace(need, next=start, target=stop)
