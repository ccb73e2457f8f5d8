"""LLVM's text for each operation of the scalar form, on single numbers or on vectors.

No instruction has a flag for fast mathematics, so LLVM neither reorders nor fuses anything. None
can trap, whatever a lane holds. A vector of truths is one of whole numbers, all ones or all zeros:
x86 without AVX-512 would pack and unpack true bits at every use.
"""

import struct
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxsplit.backends.scalar.statements import BOOL, Value

_INTRINSICS = {"abs": "fabs"} | {
    op: op for op in ["sqrt", "floor", "ceil", "trunc", "roundeven", "copysign", "fma", "ctpop"]
}
_PLAIN = frozenset(["add", "sub", "mul", "and", "or", "xor", "shl", "lshr", "ashr"])
_RARELY = "!prof !0"
METADATA = '!0 = !{!"branch_weights", i32 1, i32 2000}'


def bits_of(type: str) -> int:
    """How many a number of this type takes in memory."""
    return 8 * int(type[1])


class Instructions:
    """The lines of one function.

    Attributes:
        label: That of the basic block that is being written.
        reused: Names of what that block has already computed or fetched, by any key.
    """

    def __init__(self, mask_type: str, declarations: dict[str, str]) -> None:
        self.mask_type, self._declarations = mask_type, declarations
        self.lines: list[str] = ["entry:"]
        self.label = "entry"
        self.reused: dict[Any, Any] = {}
        self._names = 0

    def name(self) -> str:
        """One that has not been used."""
        self._names += 1
        return f"%v{self._names}"

    def emit(self, text: str) -> str:
        """Add an instruction, and give the name of its result."""
        self._names += 1
        self.lines.append(f"%v{self._names} = {text}")
        return f"%v{self._names}"

    def once(self, text: str) -> str:
        """The same, unless this basic block has the instruction already."""
        if text not in self.reused:
            self.reused[text] = self.emit(text)
        return self.reused[text]

    def labels(self, *roles: str) -> list[str]:
        """New ones."""
        return [f"{role}{self.name()[2:]}" for role in roles]

    def begin(self, label: str) -> None:
        """Start a basic block."""
        self.lines.append(f"{label}:")
        self.label, self.reused = label, {}

    def jump(self, label: str) -> None:
        """End a basic block."""
        self.lines.append(f"br label %{label}")

    def fork(self, test: str, if_true: str, if_false: str, is_rare: bool = False) -> None:
        """End a basic block with a choice."""
        weights = f", {_RARELY}" if is_rare else ""
        self.lines.append(f"br i1 {test}, label %{if_true}, label %{if_false}{weights}")

    def type(self, type: str, width: int = 1) -> str:
        """LLVM's name for `width` numbers of a type."""
        if type == BOOL:
            return "i1" if width == 1 else self.type(self.mask_type, width)
        one = {"f8": "double", "f4": "float"}.get(type) or f"i{bits_of(type)}"
        return one if width == 1 else f"<{width} x {one}>"

    def constant(self, number: Any, type: str, width: int = 1) -> str:
        """`width` copies of a number."""
        if type == BOOL and width > 1:
            return self.constant(-int(number), self.mask_type, width)
        text = "0x" + struct.pack(">d", number).hex() if type[0] == "f" else str(int(number))
        return text if width == 1 else f"splat ({self.type(type)} {text})"

    def vector(self, names: Sequence[str], type: str) -> str:
        """These single numbers side by side."""
        whole, one, result = self.type(type, len(names)), self._entry_type(type), "poison"
        for place, name in enumerate(names):
            entry = f"{one} {self._as_entry(name, type)}"
            result = self.emit(f"insertelement {whole} {result}, {entry}, i32 {place}")
        return result

    def splat(self, name: str, type: str, width: int) -> str:
        """`width` copies of a single number."""
        whole, entry = self.type(type, width), self._as_entry(name, type)
        first = self.once(f"insertelement {whole} poison, {self._entry_type(type)} {entry}, i32 0")
        return self.once(
            f"shufflevector {whole} {first}, {whole} poison, <{width} x i32> zeroinitializer"
        )

    def shuffled(
        self, first: str, second: str, type: str, width: int, places: Sequence[int]
    ) -> str:
        """The numbers at these places of two vectors that are laid end to end."""
        whole, picks = self.type(type, width), ", ".join(f"i32 {place}" for place in places)
        return self.emit(
            f"shufflevector {whole} {first}, {whole} {second}, <{len(places)} x i32> <{picks}>"
        )

    def joined(self, vectors: Sequence[str], type: str, width: int) -> str:
        """A power of two of vectors, end to end."""
        if len(vectors) == 1:
            return vectors[0]
        pairs = zip(vectors[::2], vectors[1::2], strict=True)
        doubled = [self.shuffled(a, b, type, width, range(2 * width)) for a, b in pairs]
        return self.joined(doubled, type, 2 * width)

    def _entry_type(self, type: str) -> str:
        return self.type(self.mask_type if type == BOOL else type)

    def _as_entry(self, name: str, type: str) -> str:
        return self.once(f"sext i1 {name} to {self._entry_type(type)}") if type == BOOL else name

    def entry(self, name: str, type: str, width: int, place: int) -> str:
        """One number of a vector."""
        entry = self.once(f"extractelement {self.type(type, width)} {name}, i32 {place}")
        return self.once(f"icmp slt {self._entry_type(type)} {entry}, 0") if type == BOOL else entry

    def truths(self, mask: str, width: int, bits: int = 0) -> str:
        """A mask as LLVM's own truths, in the form for a choice between numbers of `bits`."""
        if width == 1:
            return f"i1 {mask}"
        type = f"i{bits // 8}" if bits else self.mask_type
        mask = self.converted(mask, self.mask_type, type, width)
        return f"<{width} x i1> " + self.once(
            f"icmp slt {self.type(type, width)} {mask}, zeroinitializer"
        )

    def any(self, mask: str, width: int) -> str:
        """Whether any of the truths holds."""
        if width == 1:
            return mask
        while width * bits_of(self.mask_type) > 256:
            width //= 2
            halves = range(width), range(width, 2 * width)
            low, high = (self.shuffled(mask, "poison", BOOL, 2 * width, half) for half in halves)
            mask = self.emit(f"or {self.type(BOOL, width)} {low}, {high}")
        bits = self.emit(f"bitcast {self.truths(mask, width)} to i{width}")
        return self.emit(f"icmp ne i{width} {bits}, 0")

    def select(self, mask: str, if_true: str, if_false: str, type: str, width: int) -> str:
        """One of two numbers, in each lane."""
        test = self.truths(mask, width, 0 if type == BOOL else bits_of(type))
        whole = self.type(type, width)
        return self.emit(f"select {test}, {whole} {if_true}, {whole} {if_false}")

    def converted(self, name: str, source: str, target: str, width: int) -> str:
        """The same numbers in another type. Neither is that of truths."""
        old, new = self.type(source, width), self.type(target, width)
        is_wider, sign = bits_of(target) > bits_of(source), "u" if "u" in source + target else "s"
        if old == new:
            return name
        if source[0] == "f" and target[0] != "f":
            return self._truncated(name, source, target, width)
        if target[0] == "f":
            op = ("fpext" if is_wider else "fptrunc") if source[0] == "f" else f"{sign}itofp"
        else:
            op = ("zext" if source[0] == "u" else "sext") if is_wider else "trunc"
        return self.once(f"{op} {old} {name} to {new}")

    def _truncated(self, name: str, source: str, target: str, width: int) -> str:
        """Floats as integers: the nearer end if out of range, and 0 for NaN.

        LLVM's own saturating conversion would take one lane at a time.
        """
        limits, new = np.iinfo(target), self.type(target, width)
        op = "fptosi" if target[0] == "i" else "fptoui"
        result = self.emit(f"{op} {self.type(source, width)} {name} to {new}")
        low, high = (self.constant(float(a), source, width) for a in (limits.min, limits.max + 1))
        for test, operands, number in (
            ("lt", [name, low], limits.min),
            ("le", [high, name], limits.max),
            ("ne", [name, name], 0),
        ):
            truths, end = (
                self._comparison(test, source, width, operands),
                self.constant(number, target, width),
            )
            result = self._picked(truths, end, result, target, width)
        return result

    def called(self, function: str, result: str, arguments: Sequence[str]) -> str:
        """A call with these typed arguments."""
        if function not in self._declarations:
            types = ", ".join(
                a[: a.index(">") + 1] if a[0] == "<" else a.split()[0] for a in arguments
            )
            self._declarations[function] = f"declare {result} @{function}({types})"
        return self.emit(f"call {result} @{function}({', '.join(arguments)})")

    def _suffix(self, type: str, width: int) -> str:
        return f"v{width}" * (width > 1) + f"{'f' if type[0] == 'f' else 'i'}{bits_of(type)}"

    def _intrinsic(self, function: str, type: str, width: int, names: Sequence[str]) -> str:
        whole = self.type(type, width)
        name = f"llvm.{function}.{self._suffix(type, width)}"
        return self.called(name, whole, [f"{whole} {a}" for a in names])

    def operation(self, value: Value, names: Sequence[str], width: int) -> str:
        """The result of a value's operation on operands that all have this width."""
        op, type = value.op, value.operands[-1].type
        whole, is_float = self.type(type, width), type[0] == "f"
        if op in _PLAIN or (op == "div" and is_float):
            return self.emit(f"{'f' * is_float}{op} {whole} {names[0]}, {names[1]}")
        if op in _INTRINSICS:
            return self._intrinsic(_INTRINSICS[op], type, width, names)
        if op == "select":
            return self.select(names[0], names[1], names[2], type, width)
        if op == "neg":
            return self.emit(f"fneg {whole} {names[0]}")
        if op in ("lt", "le", "eq", "ne"):
            return self._compared(op, type, width, names)
        if op in ("min", "max"):
            test = self._comparison("lt", type, width, names[::-1] if op == "max" else names)
            return self._picked(test, names[0], names[1], type, width)
        if op == "convert":
            return self.converted(names[0], type, value.type, width)
        if op == "bitcast":
            return self.emit(f"bitcast {whole} {names[0]} to {self.type(value.type, width)}")
        if op == "call":
            return self._each_lane(value.detail, names, width)
        return names[0] if op == "copy" else self._divided(op, type, width, *names)

    def _comparison(self, op: str, type: str, width: int, names: Sequence[str]) -> str:
        if type[0] == "f":
            kind = f"fcmp {'u' if op == 'ne' else 'o'}"
        else:
            kind = "icmp " + ("" if op in ("eq", "ne") else "s" if type[0] == "i" else "u")
        return self.emit(f"{kind}{op} {self.type(type, width)} {names[0]}, {names[1]}")

    def _picked(self, comparison: str, if_true: str, if_false: str, type: str, width: int) -> str:
        truths, whole = "i1" if width == 1 else f"<{width} x i1>", self.type(type, width)
        return self.emit(f"select {truths} {comparison}, {whole} {if_true}, {whole} {if_false}")

    def _compared(self, op: str, type: str, width: int, names: Sequence[str]) -> str:
        test = self._comparison(op, type, width, names)
        if width == 1:
            return test
        own = self.mask_type if type == BOOL else "i" + type[1]
        mask = self.emit(f"sext <{width} x i1> {test} to {self.type(own, width)}")
        return self.converted(mask, own, self.mask_type, width)

    def _divided(self, op: str, type: str, width: int, a: str, b: str) -> str:
        """As XLA defines it: a / 0 has all bits set, a % 0 is a, and a / −1 wraps."""
        whole, is_signed = self.type(type, width), type[0] == "i"
        zero, one, all_set = (self.constant(n, type, width) for n in (0, 1, -1))
        is_zero = self._compared("eq", type, width, [b, zero])
        safe = self.select(is_zero, one, b, type, width)
        if is_signed:
            flips = self._compared("eq", type, width, [b, all_set])
            a = self.select(flips, self.emit(f"sub {whole} {zero}, {a}"), a, type, width)
            safe = self.select(flips, one, safe, type, width)
        result = self.emit(f"{'s' if is_signed else 'u'}{op} {whole} {a}, {safe}")
        return self.select(is_zero, all_set if op == "div" else a, result, type, width)

    def _each_lane(self, function: str, names: Sequence[str], width: int) -> str:
        # SciPy's functions take one more argument, which they ignore.
        more = ["i32 0"] * function.startswith("scipy_")
        if width == 1:
            return self.called(function, "double", [f"double {a}" for a in names] + more)
        before, (head, done), whole = (
            self.label,
            self.labels("lane", "lanes"),
            self.type("f8", width),
        )
        lane, so_far = self.name(), self.name()
        self.jump(head)
        self.begin(head)
        self.lines += [
            f"{lane} = phi i32 [0, %{before}], [{lane}.next, %{head}]",
            f"{so_far} = phi {whole} [zeroinitializer, %{before}], [{so_far}.next, %{head}]",
        ]
        entries = [self.emit(f"extractelement {whole} {name}, i32 {lane}") for name in names]
        result = self._each_lane(function, entries, 1)
        self.lines += [
            f"{so_far}.next = insertelement {whole} {so_far}, double {result}, i32 {lane}",
            f"{lane}.next = add i32 {lane}, 1",
        ]
        self.fork(self.emit(f"icmp slt i32 {lane}.next, {width}"), head, done)
        self.begin(done)
        return f"{so_far}.next"

    def at(self, base: str, offset: int) -> str:
        """The address so many bytes on."""
        return self.emit(f"getelementptr i8, ptr {base}, i64 {offset}") if offset else base

    def load(self, pointer: str, type: str, width: int = 1) -> str:
        """Numbers from memory, where a single truth takes a byte."""
        if type == BOOL and width == 1:
            return self.emit(f"icmp ne i8 {self.load(pointer, 'u1')}, 0")
        return self.emit(
            f"load {self.type(type, width)}, ptr {pointer}, align {self._align(type, width)}"
        )

    def store(self, pointer: str, name: str, type: str, width: int = 1) -> None:
        """The inverse of `load`."""
        if type == BOOL and width == 1:
            name, type = self.emit(f"zext i1 {name} to i8"), "u1"
        align = self._align(type, width)
        self.lines.append(f"store {self.type(type, width)} {name}, ptr {pointer}, align {align}")

    def bytes_of(self, type: str, width: int) -> int:
        """How many these numbers take in memory."""
        return width * self._align(type, width)

    def _align(self, type: str, width: int) -> int:
        return int((self.mask_type if type == BOOL and width > 1 else type)[1])
