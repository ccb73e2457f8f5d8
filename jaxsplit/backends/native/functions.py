"""Write the statements of the scalar form as an LLVM function that takes one orbit at a time."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import Any

from jaxsplit.backends.native.instructions import Instructions
from jaxsplit.backends.scalar.statements import (
    PACK,
    Block,
    Branch,
    Loop,
    Statement,
    Storage,
    Store,
    Value,
)

_BUFFER_DATA = 24  # the offset of `data` in XLA's `XLA_FFI_Buffer`
_LONG_LOOP = 4096  # from so many turns on, a loop looks out for Ctrl-C


@dataclasses.dataclass
class Area:
    """Memory whose parts get their offsets as they are asked for."""

    pointer: str
    size: int

    def reserve(self, size: int) -> int:
        """The offset of a new part."""
        alignment = 64 if size >= 64 else 8
        offset = -(-self.size // alignment) * alignment
        self.size = offset + size
        return offset


@dataclasses.dataclass
class Module:
    """What the functions of one program share.

    Attributes:
        needed: See `needed_by`. All else is left out.
        varying: See `Variation`.
        shared: A thread's memory. It begins with the address of the flag that Ctrl-C sets.
    """

    needed: set[Any]
    varying: set[Any]
    lanes: int
    mask_type: str
    shared: Area = dataclasses.field(default_factory=lambda: Area("%shared", 8))
    declarations: dict[str, str] = dataclasses.field(default_factory=dict)


class FunctionWriter:
    """One function. It keeps a value in its `area` if another function, or a later call, reads it.

    Attributes:
        names: LLVM's names for the values that are at hand.
    """

    def __init__(self, module: Module, area: Area, outer: FunctionWriter | None) -> None:
        self.module, self.area, self.outer = module, area, outer
        self.code = Instructions(module.mask_type, module.declarations)
        self.names: dict[Value, str] = {}
        self._made: dict[Value, tuple[str, int]] = {}  # its name, and the line after which it is
        self._kept: dict[Value, int] = {}
        self._flag = self.code.emit("load ptr, ptr %shared")

    def text(self, signature: str) -> str:
        """The whole definition. It returns −1 at once when it is interrupted."""
        lines = "\n".join(self.code.lines)
        return f"define i64 {signature} #0 {{\n{lines}\ninterrupted:\nret i64 -1\n}}"

    def width(self, value: Value) -> int:
        """How many numbers stand for a value."""
        return PACK if value.is_packed else 1

    def define(self, value: Value, name: str) -> None:
        """From here on, the value has this name."""
        self.names[value], self._made[value] = name, (name, len(self.code.lines) - 1)

    def use(self, value: Value, width: int) -> str:
        """The name of a value, copied if need be to fill a vector."""
        code = self.code
        if value.op == "constant":
            return code.constant(value.detail, value.type, width)
        name = self.names.get(value) or code.reused.get(value)
        if name is None:
            name = code.reused[value] = self.fetched(value)
        return name if width == self.width(value) else code.splat(name, value.type, width)

    def fetched(self, value: Value) -> str:
        """A value that is not at hand, from where it is kept."""
        maker = self
        while value not in maker._made:
            maker = maker.outer  # type: ignore[assignment]
        place = self.code.at(maker.area.pointer, maker._keep(value))
        return self.code.load(place, value.type, maker.width(value))

    def _keep(self, value: Value) -> int:
        if value not in self._kept:
            code, (name, line), width = self.code, self._made[value], self.width(value)
            offset = self._kept[value] = self.area.reserve(code.bytes_of(value.type, width))
            end = len(code.lines)
            code.store(code.at(self.area.pointer, offset), name, value.type, width)
            code.lines[line] = "\n".join([code.lines[line], *code.lines[end:]])
            del code.lines[end:]
        return self._kept[value]

    def write(self, statements: Sequence[Statement]) -> None:
        """Add those that are needed."""
        needed = self.module.needed
        for statement in statements:
            if type(statement) is Value:
                if statement in needed:
                    self.define(statement, self.computed(statement))
            elif type(statement) is Store:
                if statement.storage in needed:
                    self.store(statement)
            elif isinstance(statement, Loop) and statement in needed:
                self.loop(statement)
            elif isinstance(statement, Branch) and statement in needed:
                self.branch(statement)

    def computed(self, value: Value) -> str:
        """Add the instructions for a value, and give its name."""
        code, op, operands, width = self.code, value.op, value.operands, self.width(value)
        if op == "load":
            return self.load(value)
        if op == "last":
            loop, place = value.detail
            return self.use(loop.carried[place], width)
        if op == "pack":
            return code.vector([self.use(a, 1) for a in operands], value.type)
        if op == "extract":
            return code.entry(self.use(operands[0], PACK), value.type, PACK, value.detail)
        if op == "any":
            return code.any(self.use(operands[0], PACK), PACK)
        if operands:
            return code.operation(value, [self.use(a, width) for a in operands], width)
        if op == "orbit":
            return code.load(code.at("%frame", 8), value.type)
        if op == "scratch":
            return code.emit(f"ptrtoint ptr {self.scratch(*value.detail)} to i64")
        buffer = code.emit(f"load ptr, ptr {code.at(f'%{op}s', 8 * value.detail)}")
        return code.load(code.at(buffer, _BUFFER_DATA), value.type)

    def scratch(self, type: str, size: int) -> str:
        """The address of new memory for so many numbers."""
        return self.code.at(
            self.area.pointer, self.area.reserve(size * self.code.bytes_of(type, 1))
        )

    def indexed(self, address: str, index: str, size: int) -> str:
        """A pointer to one of the things of `size` bytes at an address."""
        base = self.code.once(f"inttoptr i64 {address} to ptr")
        if index == "0":
            return base
        return self.code.once(f"getelementptr [{size} x i8], ptr {base}, i32 {index}")

    def pointer(self, storage: Storage, index: Value, offset: int, width: int = 1) -> str:
        """To the entry of a storage, each of whose entries has this width."""
        size = self.code.bytes_of(storage.type, width)
        first = self.indexed(self.use(storage.address, 1), self.use(index, 1), size)
        return self.code.at(first, offset * size)

    def load(self, value: Value) -> str:
        """Add a load."""
        storage, offset = value.detail
        return self.code.load(self.pointer(storage, value.operands[1], offset), value.type)

    def store(self, store: Store) -> None:
        """Add a store."""
        pointer = self.pointer(store.storage, store.index, store.offset)
        self.code.store(pointer, self.use(store.value, 1), store.value.type)

    def carried_by(self, loop: Loop) -> list[int]:
        """The places of the loop's values that are needed."""
        return [i for i, value in enumerate(loop.carried) if value in self.module.needed]

    def enter(self, owner: Loop | Branch) -> None:
        """Called wherever several ways lead into, or out of, a loop or a branch."""

    def loop(self, loop: Loop) -> None:
        """Add a loop."""
        places, body = self.carried_by(loop), loop.body.statements
        head = LoopHead(self, [loop.carried[i] for i in places], [loop.first[i] for i in places])
        self.enter(loop)
        head.define()
        self.write(body[: loop.exit])
        head.leave_unless(self.use(loop.goes_on, 1))
        self.write(body[loop.exit :])
        following = [self.use(loop.following[i], self.width(loop.carried[i])) for i in places]
        head.close(following, loop.turns)
        self.enter(loop)

    def branch(self, branch: Branch) -> None:
        """Add a branch that all lanes take alike."""
        code, results = self.code, [a for a in branch.results if a in self.module.needed]
        *sides, join = code.labels("then", "else", "join")
        code.fork(self.use(branch.test, 1), sides[0], sides[1])
        arrivals = []
        for label, block, outcomes in zip(sides, branch.blocks, branch.outcomes, strict=True):
            code.begin(label)
            self.enter(branch)
            arrivals.append((self.outcomes(block, outcomes, results), code.label))
            code.jump(join)
        code.begin(join)
        self.enter(branch)
        for value, name in zip(results, self.joined(results, arrivals), strict=True):
            self.define(value, name)

    def outcomes(self, block: Block, outcomes: list[Value], results: list[Value]) -> list[str]:
        """Add one side of a branch, and give what it makes of these results."""
        self.write(block.statements)
        return [self.use(outcomes[result.detail[1]], self.width(result)) for result in results]

    def joined(self, values: list[Value], arrivals: list[tuple[list[str], str]]) -> list[str]:
        """At the start of a basic block, each value from whichever block has led here."""
        return [
            self.code.emit(
                f"phi {self.code.type(value.type, self.width(value))} "
                + ", ".join(f"[{names[i]}, %{label}]" for names, label in arrivals)
            )
            for i, value in enumerate(values)
        ]

    def is_interrupted(self) -> str:
        """Whether Ctrl-C has been pressed."""
        flag = self.code.emit(f"load volatile i8, ptr {self._flag}")
        return self.code.emit(f"icmp ne i8 {flag}, 0")


class LoopHead:
    """The start of a loop, at which its values come from before it or from the last turn."""

    def __init__(
        self, function: FunctionWriter, carried: list[Value], first: Sequence[Value | str]
    ) -> None:
        self._function, self._carried, code = function, carried, function.code
        self._first = [
            a if isinstance(a, str) else function.use(a, function.width(value))
            for a, value in zip(first, carried, strict=True)
        ]
        self._before, (self._head, self._body, self._done) = (
            code.label,
            code.labels("head", "body", "done"),
        )
        code.jump(self._head)
        code.begin(self._head)
        self._line, self.names = len(code.lines), [code.name() for _ in carried]
        code.lines += ["", ""]

    def define(self) -> None:
        """Put the carried values at hand."""
        for value, name in zip(self._carried, self.names, strict=True):
            self._function.define(value, name)

    def leave_unless(self, test: str) -> None:
        """Add the loop's exit."""
        self._function.code.fork(test, self._body, self._done)
        self._function.code.begin(self._body)

    def close(self, following: list[str], turns: int | None) -> None:
        """End the turn with these values, and go on after the loop."""
        function, code = self._function, self._function.code
        if turns is None or turns >= _LONG_LOOP:
            code.fork(function.is_interrupted(), "interrupted", self._head, is_rare=True)
        else:
            code.jump(self._head)
        code.lines[self._line] = "\n".join(
            f"{name} = phi {code.type(value.type, function.width(value))} "
            f"[{first}, %{self._before}], [{later}, %{code.label}]"
            for name, value, first, later in zip(
                self.names, self._carried, self._first, following, strict=True
            )
        )
        code.begin(self._done)
