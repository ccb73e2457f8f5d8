"""Which values must be vectors, as they may differ between the orbits in the lanes."""

from collections.abc import Iterator
from typing import Any, NamedTuple

from jaxsplit.backends.scalar.statements import Block, Branch, Loop, Statement, Store, Value


class Variation(NamedTuple):
    """The values and the storages that vary.

    Attributes:
        in_lockstep: Whether all orbits take the same turns of every loop of steps, as the
            columns of a Jacobian do. The lanes then move as one, and compute once what they share.
    """

    varying: set[Any]
    in_lockstep: bool


def statements_in(block: Block) -> Iterator[Statement]:
    """Those of a block and of all the blocks within it."""
    for statement in block.statements:
        yield statement
        if type(statement) is Loop:
            yield from statements_in(statement.body)
        elif type(statement) is Branch:
            for side in statement.blocks:
                yield from statements_in(side)


def owners(block: Block | None) -> list[Loop | Branch]:
    """The loops and branches that hold a block."""
    return [] if block is None or block.owner is None else [block.owner, *owners(block.parent)]


def _is_decided_by(block: Block, varying: set[Any]) -> bool:
    return any((a.goes_on if isinstance(a, Loop) else a.test) in varying for a in owners(block))


def _spread(varying: set[Any], statements: list[Statement], gives_up: Any = bool) -> set[Any]:
    count = 0
    while count < (count := len(varying)) and not gives_up():
        for s in statements:
            if type(s) is Value:
                sources: Any = s.operands
                if s.op in ("load", "last"):
                    sources = (
                        *sources,
                        s.detail[0].carried[s.detail[1]] if s.op == "last" else s.detail[0],
                    )
                if not varying.isdisjoint(sources):
                    varying.add(s)
            elif type(s) is Store:
                if s.index in varying or s.value in varying or _is_decided_by(s.block, varying):
                    varying.add(s.storage)
            elif isinstance(s, Loop):
                parts = zip(s.carried, s.first, s.following, strict=True)
                varying.update(
                    a for a, *rest in parts if not varying.isdisjoint((s.goes_on, *rest))
                )
            elif isinstance(s, Branch):
                parts = zip(s.results, *s.outcomes, strict=True)
                varying.update(a for a, *rest in parts if not varying.isdisjoint((s.test, *rest)))
    return varying


def variation_of(orbit: Block, steps: list[Loop], needed: set[Any]) -> Variation:
    """For a program with these loops of steps."""
    statements = [
        s for s in statements_in(orbit) if (s.storage if type(s) is Store else s) in needed
    ]
    # A loop's values are looked at before its body too, which saves a pass for each level.
    statements = [s for s in statements if type(s) is Loop] + statements
    varying: set[Any] = {s for s in statements if type(s) is Value and s.op == "orbit"}

    def orbits_part() -> bool:
        return any(_is_decided_by(loop.body, varying) for loop in steps)

    _spread(varying, statements, orbits_part)
    if not orbits_part():
        return Variation(varying, True)
    # Any lane may then hold any orbit at any point of its run.
    for s in statements:
        if isinstance(s, Value) and not s.block.in_steps:
            varying.add(s)
        elif isinstance(s, Loop) and (s.is_steps or not s.body.in_steps):
            varying.update(s.carried)
        elif isinstance(s, Branch) and not s.blocks[0].in_steps:
            varying.update(s.results)
    return Variation(_spread(varying, statements), False)
