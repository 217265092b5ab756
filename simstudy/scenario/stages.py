"""The order in which lines are drawn, where some use a lag of themselves or of later ones."""

from collections.abc import Collection, Sequence


def in_stages(uses: Sequence[Collection[int]]) -> list[tuple[list[int], bool]]:
    """Given the lines that each line uses: groups of lines, and whether each is a recursion.

    A group comes after all that it uses, and otherwise they keep the order of the file.
    """
    lines = range(len(uses))
    if all(used < line for line in lines for used in uses[line]):
        return [([line], False) for line in lines]
    reach = [set(used) for used in uses]
    for middle in lines:
        for line in lines:
            if middle in reach[line]:
                reach[line] |= reach[middle]
    stages: dict[int, tuple[list[int], bool]] = {}
    for line in lines:
        # What a line reaches, it reaches more than, unless they are in one recursion.
        for each in sorted(reach[line] | {line}, key=lambda at: (len(reach[at] | {at}), at)):
            group = sorted(other for other in reach[each] if each in reach[other])
            stages.setdefault(min(group, default=each), (group or [each], bool(group)))
    return list(stages.values())
