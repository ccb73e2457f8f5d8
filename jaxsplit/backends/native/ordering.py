"""The order in which the values of a step are computed."""

from typing import Any

from jaxsplit.backends.scalar.statements import Value


def depth_first(values: list[Value]) -> list[Value]:
    """Each just before its first use. Array by array, the vectors would not fit the registers."""
    heights: dict[Value, int] = {}
    for value in values:
        heights[value] = 1 + max((heights.get(a, 0) for a in value.operands), default=0)
    used = {operand for value in values for operand in value.operands}
    waiting = [value for value in reversed(values) if value not in used]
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
