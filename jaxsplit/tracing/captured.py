"""Notice when a function's global or enclosing variables have been given new numbers.

JAX reuses a compiled program for the same function object. Without this, a notebook that sets
`gm = 2.0` and builds its system again would silently get the orbit for the old `gm`.
"""

import dis
import functools
import numbers
import types
from collections.abc import Hashable
from typing import Any

import jax
import numpy as np


class _SameObject:
    """Compares by identity, and keeps the object alive so that its id is not reused."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _SameObject) and self.value is other.value


@functools.lru_cache(maxsize=1024)
def _outside_names(code: types.CodeType) -> tuple[str, ...]:
    """Variables that the code reads from outside itself and does not assign to."""
    read, written = set(code.co_freevars), set()
    for instruction in dis.get_instructions(code):
        if instruction.opname == "LOAD_GLOBAL":
            read.add(instruction.argval)
        elif instruction.opname in ("STORE_GLOBAL", "STORE_DEREF"):
            written.add(instruction.argval)
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            read.update(_outside_names(constant))
    return tuple(sorted(read - written))


def captured_numbers(function: Any, depth: int = 3) -> Hashable:
    """A key that changes when a number, array or function that `function` names is replaced."""
    if not isinstance(function, types.FunctionType) or depth == 0:
        return None
    cells = dict(zip(function.__code__.co_freevars, function.__closure__ or (), strict=True))
    key: list[Hashable] = []
    for name in _outside_names(function.__code__):
        try:
            value = cells[name].cell_contents if name in cells else function.__globals__.get(name)
        except ValueError:  # the variable has no value yet
            continue
        if isinstance(value, numbers.Number):
            key.append(value)
        elif isinstance(value, np.ndarray | jax.Array):
            key.append(_SameObject(value))
        elif isinstance(value, types.FunctionType):
            key.append((value, captured_numbers(value, depth - 1)))
    return tuple(key)
