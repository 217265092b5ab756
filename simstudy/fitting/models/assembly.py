"""A `Graph`'s values as a `Program`: the order of the instructions, and their registers."""

from collections.abc import Sequence

import numpy as np

from simstudy.fitting.models.graph import LEAVES, ONE, ZERO, Graph, Vertex
from simstudy.numerics.programs import ALL_ROWS, OPERATIONS, WHERE_FALSE, WHERE_TRUE, Program

Instruction = tuple[str, Vertex, tuple[Vertex, ...]]
_LINEAR = ("lag", "add", "subtract", "negate", "multiply", "product", "where")


def assemble(
    graph: Graph, outputs: Sequence[Vertex], inputs: Sequence[Vertex], data: Sequence[Vertex]
) -> Program:
    """The graph as a program. ``inputs`` and ``data``, rows first, take the first registers."""
    schedule = _Schedule(graph, outputs)
    results = [schedule.with_rows(each) for each in outputs]
    varying = set(inputs)
    setup: list[list[Instruction]] = []
    code: list[list[Instruction]] = []
    for block in schedule.blocks:
        varies = any(x in varying for _, _, operands in block for x in operands)
        varying.update(target for _, target, _ in block if varies)
        (code if varies else setup).append(block)
    constants = [each for each in graph.constants if each in schedule.done]
    places = {vertex: at for at, vertex in enumerate([*inputs, *data, *constants])}
    blocks, size = setup + code, len(places)
    last_use = {x: at for at, block in enumerate(blocks) for _, _, used in block for x in used}
    lasting = {*results, *places, *(x for x, at in last_use.items() if at >= len(setup))} - (
        varying - {*results, *inputs}
    )
    columns = [each for each in data if graph.has_rows[each]]
    condition, sides = _branches([each for block in code for each in block], results, columns)
    free: list[int] = []
    rows: list[list[int]] = []
    split = 0
    for at, block in enumerate(blocks):
        for _, target, _ in block:
            places[target], size = (free.pop(), size) if free else (size, size + 1)
        if len(block) > 1 or block[0][1] in block[0][2]:
            rows.append([OPERATIONS.index("loop"), 1, len(block), 0, 0, 0, 0])
        for kind, target, operands in block:
            sources = [*(places[x] for x in operands), 0, 0, 0][:4]
            extent = graph.has_rows[target] * sides.get(target, ALL_ROWS)
            rows.append([OPERATIONS.index(kind), extent, places[target], *sources])
        spent = {x for _, _, used in block for x in used if last_use[x] == at} - lasting
        free += [places[x] for x in sorted(spent)]
        split = len(rows) if at < len(setup) else split
    table = np.array(rows, np.int64).reshape(-1, 7)
    return Program(
        table[:split],
        table[split:],
        np.array([places[each] for each in results], np.int64),
        np.array([graph.constants[each] for each in constants], float),
        len(inputs),
        size,
        condition,
    )


def _branches(
    code: list[Instruction], results: list[Vertex], data: Sequence[Vertex]
) -> tuple[int, dict[Vertex, int]]:
    """The column of the data that ``where`` tests most, and the rows that need each value."""
    tests = [operands[0] for kind, _, operands in code if kind == "where" and operands[0] in data]
    if not tests or any(kind in ("lag", "scan", "group_sum") for kind, _, _ in code):
        return -1, {}
    test, sides = max(tests, key=tests.count), dict.fromkeys(results, ALL_ROWS)
    for kind, target, operands in reversed(code):
        needs = [sides[target]] * len(operands)
        if kind == "where" and operands[0] == test:
            needs[1:] = WHERE_TRUE, WHERE_FALSE
        for operand, rows in zip(operands, needs, strict=True):
            sides[operand] = rows if sides.get(operand, rows) == rows else ALL_ROWS
    return data.index(test), sides


def recursions(graph: Graph, outputs: Sequence[Vertex]) -> dict[Vertex, list[Vertex]]:
    """For each vertex that depends on its own earlier rows, all those of its recursion."""
    vertices = sorted(graph.reach(outputs))
    if all(graph.kinds[each] != "lag" for each in vertices):
        return {}
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    ends = np.array([(each, x) for each in vertices for x in graph.operands[each]]).T
    edges = coo_array((np.ones(ends.shape[1]), tuple(ends)), shape=(len(graph.kinds),) * 2)
    labels = connected_components(edges, connection="strong")[1]
    groups: dict[int, list[Vertex]] = {}
    for each in vertices:
        groups.setdefault(labels[each], []).append(each)
    return {x: group for group in groups.values() for x in group if {*group} & {*graph.operands[x]}}


class _Schedule:
    """The order of ``blocks``, each an instruction or a recursion, after all that it needs."""

    def __init__(self, graph: Graph, outputs: Sequence[Vertex]) -> None:
        self._graph, self._recursions = graph, recursions(graph, outputs)
        self.blocks: list[list[Instruction]] = []
        self.done: set[Vertex] = set()

    def with_rows(self, vertex: Vertex) -> Vertex:
        graph = self._graph
        return self._ready(vertex if graph.has_rows[vertex] else graph.call("fill", vertex))

    def _ready(self, vertex: Vertex) -> Vertex:
        graph, group = self._graph, self._recursions.get(vertex, [vertex])
        if vertex in self.done or graph.kinds[vertex] in LEAVES:
            self.done.add(vertex)
        elif vertex in self._recursions and (scan := self._as_scan(group)):
            for member in group:
                del self._recursions[member]
            self.blocks.append([("scan", scan[0], tuple(map(self.with_rows, scan[1:])))])
            self.done.add(scan[0])
            self._ready(vertex)
        else:
            self.done.update(group)
            self.blocks.append([self._instruction(member) for member in group])
        return vertex

    def _instruction(self, vertex: Vertex) -> Instruction:
        kind = self._graph.kinds[vertex]
        needs_rows = self._graph.has_rows[vertex] and kind != "fill"
        operands = map(self.with_rows if needs_rows else self._ready, self._graph.operands[vertex])
        return kind, vertex, tuple(operands)

    def _as_scan(self, group: list[Vertex]) -> tuple[Vertex, ...] | None:
        """A recursion that is linear in its one lag, as one instruction's target and operands."""
        graph = self._graph
        lag, *others = (each for each in group if graph.kinds[each] == "lag")
        level, slope = {lag: ZERO}, {lag: ONE}
        for member in (each for each in group if each != lag):
            kind, operands = graph.kinds[member], graph.operands[member]
            inside = [each in group for each in operands]
            scales = kind in ("multiply", "product")
            if others or kind not in _LINEAR or (all(inside) if scales else False):
                return None
            if kind == "where" and inside[0]:
                return None
            level[member] = graph.call(kind, *(level.get(x, x) for x in operands))
            kept = [scales or (kind == "where" and not at) for at in range(len(operands))]
            parts = (slope.get(x, x if so else ZERO) for x, so in zip(operands, kept, strict=True))
            slope[member] = graph.call(kind, *parts)
        earlier, start, source = graph.operands[lag]
        return lag, earlier, start, level[source], slope[source]
