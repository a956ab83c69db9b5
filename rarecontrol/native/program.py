"""Orders a graph into the interpreter's instructions, and gives its values registers.

What varies with the step alone is computed once for all rows, into a table. A row's instructions
read it, and plain numbers, from slots.
"""

import ctypes
from collections import Counter
from collections.abc import Sequence

import numpy as np
import torch

from rarecontrol.native.expressions import ROW, STEP, Graph, Node
from rarecontrol.native.library import CODES, interpreter

# The streams of the step numbers and the shared table come first, then the graph's own tables.
STEP_NUMBERS, _SHARED_TABLE, _OWN_STREAMS = 0, 1, 2
_GROUP, _FEWEST_LANES, _MOST_LANES, _CACHE_BYTES = 16, 64, 256, 32_768
_CHEAP = set(
    ["ADD", "SUB", "MUL", "DIV", "MULADD", "MAX", "MIN", "LESS", "AT_MOST", "EQUAL", "WHERE"]
)
_CHEAP |= {f"{name}32" for name in _CHEAP}
# These cannot write over an operand.
_APART = {"WIDEN", "MATVEC", "MATVEC32"}

Instruction = tuple[int, int, int, int, int]
# An item of a stream: the stream's number among those of a call, and the item's in a row.
Place = tuple[int, int]


class Program:
    """`carried` pairs each node that is loaded once with its value after a step. Its `detail`, and
    that of any LOAD, is a place. `stored` nodes go to their places after each step."""

    def __init__(
        self,
        graph: Graph,
        carried: Sequence[tuple[Node, Node]],
        stored: Sequence[tuple[Node, Place]],
    ) -> None:
        self.graph, self.first_stream = graph, _OWN_STREAMS + len(graph.tables)
        self.numbers: list[float] = []
        self.lists: list[int] = []
        self.slots: dict[tuple[Node, bool], int] = {}
        self.columns: list[Node] = []
        self.matrices: dict[tuple[Node, ...], int] = {}
        self.setup: list[Instruction] = []
        self.spreads: list[Instruction] = []

        homes = {old: number for number, (old, _) in enumerate(carried)}
        rows = _Section(self, ROW, homes)
        changed = [(new.as_single(False), homes[old]) for old, new in carried if new is not old]
        rows.emit([(node.as_single(False), self.place(at)) for node, at in stored], changed)
        shared = _Section(self, STEP, {})
        shared.emit([(node, (_SHARED_TABLE, j)) for j, node in enumerate(self.columns)], [])
        enter = [_code("LOAD", homes[old], 0, *self.place(old.detail)) for old, _ in carried]
        leave = [_code("STORE", 0, homes[old], *self.place(old.detail)) for old, _ in carried]

        parts = self.setup, shared.code, enter, self.spreads + rows.code, leave
        arrays = [np.array([*part, _code("END")], dtype=np.int32) for part in parts]
        self.arrays = [*arrays, np.array(self.lists, dtype=np.int32), np.array(self.numbers)]
        lanes = _CACHE_BYTES // (8 * max(rows.count, 1)) // _GROUP * _GROUP
        tile = min(max(lanes, _FEWEST_LANES), _MOST_LANES)
        sizes = max(rows.count, shared.count, 1), len(self.slots), len(self.columns), tile
        self.plan = np.array(
            [*(array.ctypes.data for array in self.arrays), *sizes], dtype=np.int64
        )
        self.tables, self.size = graph.tables, len(rows.code)
        self.fixed = [0] * 4 * _OWN_STREAMS
        self.fixed += [field for table in self.tables for field in (table.data_ptr(), 0, 0, 0)]
        self.address, self.interpreter = self.plan.ctypes.data, interpreter()
        del self.graph, self.slots, self.columns, self.matrices

    def run(self, first: int, steps: int, rows: int, streams: Sequence[torch.Tensor]) -> bool:
        """On streams (steps, rows, items). False if an index was out of range."""
        fields = self.fixed.copy()
        for stream in streams:
            size = stream.element_size()
            fields += [stream.data_ptr(), *(size * stride for stride in stream.stride())]
        layout = (ctypes.c_longlong * len(fields))(*fields)
        failure = self.interpreter(self.address, layout, first, steps, rows)
        if failure > 1:
            raise MemoryError
        return not failure

    def place(self, at: Place | None) -> Place:
        return (STEP_NUMBERS, 0) if at is None else (self.first_stream + at[0], at[1])

    def slot(self, node: Node, single: bool) -> int:
        if (node, single) not in self.slots:
            slot = self.slots[node, single] = -1 - len(self.slots)
            if node.name == "NUMBER":
                self.setup.append(_code("NUMBER" + "32" * single, slot, self.number(node.detail)))
            else:
                self.spreads.append(_code("SHARED" + "32" * single, slot, len(self.columns)))
                self.columns.append(node.as_single(False))
        return self.slots[node, single]

    def number(self, *values: float) -> int:
        self.numbers += values
        return len(self.numbers) - len(values)

    def matrix(self, entries: int | tuple[Node, ...]) -> tuple[int, int]:
        if isinstance(entries, int):
            return _OWN_STREAMS + entries, 0
        if entries not in self.matrices:
            self.matrices[entries] = len(self.columns)
            self.columns += entries
        return -1, self.matrices[entries]


def _code(name: str, out: int = 0, a: int = 0, b: int = 0, c: int = 0) -> Instruction:
    return CODES[name], out, a, b, c


class _Section:
    """The instructions for the nodes of one level. Nodes with a home keep that register."""

    def __init__(self, program: Program, level: int, homes: dict[Node, int]) -> None:
        self.program, self.level, self.homes = program, level, homes
        self.code: list[Instruction] = []
        self.registers, self.count = dict(homes), len(homes)
        self.entries: dict[Node, list[int]] = {}
        self.free: list[int] = []
        self.uses: Counter[Node] = Counter()

    def emit(self, stored: list[tuple[Node, Place]], changed: list[tuple[Node, int]]) -> None:
        roots = [node for node, _ in (*stored, *changed)]
        seen = set(self.homes)
        orders = [self._order(root, seen) for root in roots]
        self.uses.update(roots)
        self.uses.update(operand for order in orders for node in order for operand in node.operands)
        for number, order in enumerate(orders):
            for node in order:
                self._compute(node)
            if number < len(stored):
                spare: list[int] = []
                source = self._register(roots[number], False, spare)
                self.code.append(_code("STORE", 0, source, *stored[number][1]))
                self.free += spare
                self._release(roots[number : number + 1])
        # A home may still be needed as another's next value.
        sources = [
            self._copy(self.homes[node]) if node in self.homes else self._operand(node, False)
            for node, _ in changed
        ]
        for (_, home), source in zip(changed, sources, strict=True):
            self.code.append(_code("COPY", home, source))

    def _order(self, root: Node, seen: set[Node]) -> list[Node]:
        """Depth first, so that few values are alive at once."""
        order, stack = [], [(root, False)]
        while stack:
            node, ready = stack.pop()
            if ready:
                order.append(node)
            elif node.level == self.level and node not in seen:
                seen.add(node)
                stack.append((node, True))
                # The running total of a sum goes first, or all its terms would wait for it.
                ahead = node.operands if node.name.startswith("MULADD") else node.operands[::-1]
                stack += [(operand, False) for operand in ahead]
        return order

    def _compute(self, node: Node) -> None:
        name, program = node.name, self.program
        if name == "ENTRY":
            self.registers[node] = self.entries[node.operands[0]][node.detail]
            return
        spare: list[int] = []
        single = name.endswith("32") and name != "GATHER32" or name == "WIDEN"
        if name in _CHEAP:
            fields = [self._operand(operand, single) for operand in node.operands]
        else:
            fields = [self._register(operand, single, spare) for operand in node.operands]
        if name not in _APART:
            self._release(node.operands)
        out = 0
        if name.startswith("MATVEC"):
            fields = self._matvec(node, fields)
        else:
            out = self.registers[node] = self._fresh()
        if name in _APART:
            self._release(node.operands)
        if name.startswith("LOAD"):
            fields = [0, *program.place(node.detail)]
        elif name.startswith("GATHER"):
            fields += [_OWN_STREAMS + node.detail[0], node.detail[1]]
        elif name == "INDEX":
            fields.append(program.number(node.detail))
        elif name == "POLYNOMIAL":
            fields += [program.number(*node.detail), len(program.numbers)]
        elif name in ("CALL", "SINE"):
            fields.append(node.detail)
        self.code.append(_code(name, out, *fields))
        self.free += spare

    def _matvec(self, node: Node, inputs: list[int]) -> list[int]:
        (matrix, size), lists = node.detail, self.program.lists
        known, junk = self.program.graph.known, self._fresh()
        wanted = [known.get(("ENTRY", (node,), j)) in self.uses for j in range(size)]
        self.entries[node] = [self._fresh() if used else junk for used in wanted]
        self.free.append(junk)
        begin = len(lists)
        lists += [len(inputs), size, *inputs, *self.entries[node]]
        return [begin, *self.program.matrix(matrix)]

    def _operand(self, node: Node, single: bool) -> int:
        return self.registers[node] if node.level == self.level else self.program.slot(node, single)

    def _register(self, node: Node, single: bool, spare: list[int]) -> int:
        if (source := self._operand(node, single)) >= 0:
            return source
        spare.append(self._copy(source, single))
        return spare[-1]

    def _copy(self, source: int, single: bool = False) -> int:
        register = self._fresh()
        self.code.append(_code("COPY" + "32" * single, register, source))
        return register

    def _fresh(self) -> int:
        if self.free:
            return self.free.pop()
        self.count += 1
        return self.count - 1

    def _release(self, operands: Sequence[Node]) -> None:
        for operand in operands:
            self.uses[operand] -= 1
            if not self.uses[operand] and operand.level == self.level and operand not in self.homes:
                self.free.append(self.registers.pop(operand))
