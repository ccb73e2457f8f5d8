"""Keep the processor busy: the order of a step's operations, and how many vectors each takes."""

import math
from typing import Any

from jaxsplit.backends.scalar.statements import Block, Loop, Value

# In cycles, on processors of about 2020: until a vector's result is ready, and until the divider is
# free again. Other operations begin two in a cycle.
_LATENCIES = {"sqrt": 20, "div": 13, "fma": 4, "add": 3, "sub": 3, "mul": 3, "convert": 4}
_DIVIDER = {"sqrt": 9, "div": 5}
_MOST_VECTORS = 4  # more would only crowd the registers


def _cycles(block: Block, needed: set[Any]) -> tuple[float, float]:
    """Those of a block's longest chain of operations, and those if none had to wait for another."""
    ready: dict[Value, int] = {}
    chain = busy = divider = 0.0
    for statement in block.statements:
        if type(statement) is Loop and statement in needed:
            inner, turns = _cycles(statement.body, needed), statement.turns or 1
            chain, busy = chain + turns * inner[0], busy + turns * inner[1]
        elif type(statement) is Value and statement in needed:
            start = max((ready.get(operand, 0) for operand in statement.operands), default=0)
            ready[statement] = start + _LATENCIES.get(statement.op, 1)
            divider += _DIVIDER.get(statement.op, 0)
    return chain + max(ready.values(), default=0), busy + max(divider, len(ready) / 2)


def vectors_for(loops: list[Loop], needed: set[Any]) -> int:
    """How many vectors side by side fill the waits of these loops. It is a power of two."""
    cycles = [_cycles(loop.body, needed) for loop in loops]
    ratio = sum(chain for chain, _ in cycles) / max(sum(busy for _, busy in cycles), 1)
    return min(2 ** round(math.log2(max(ratio, 1))), _MOST_VECTORS)


def depth_first(values: list[Value]) -> list[Value]:
    """Roots and divisions as soon as can be, and all else just before its first use.

    Array by array, as they were traced, the vectors would not fit the registers.
    """
    heights: dict[Value, int] = {}
    for value in values:
        heights[value] = 1 + max((heights.get(a, 0) for a in value.operands), default=0)
    used = {operand for value in values for operand in value.operands}
    waiting = [value for value in reversed(values) if value not in used]
    waiting += [value for value in reversed(values) if value.op in _DIVIDER]
    ordered: dict[Value, None] = {}
    while waiting:
        missing = [a for a in waiting[-1].operands if a in heights and a not in ordered]
        if missing:
            waiting.append(max(missing, key=heights.__getitem__))
        else:
            ordered[waiting.pop()] = None
    return list(ordered)


def neighbours(loads: list[Value]) -> dict[Value, tuple[Value, Value]]:
    """For each load that has one, the pair that it makes with the load of the entry beside it."""
    pairs: dict[Value, tuple[Value, Value]] = {}
    unpaired: dict[Any, Value] = {}
    for load in sorted(loads, key=lambda load: load.detail[1]):
        if (before := unpaired.pop((load.operands, load.detail[1] - 1), None)) is None:
            unpaired[load.operands, load.detail[1]] = load
        else:
            pairs[before] = pairs[load] = before, load
    return pairs
