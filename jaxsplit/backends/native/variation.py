"""Which values must be vectors, as they may differ between the orbits in the lanes."""

import collections
from collections.abc import Iterable, Iterator, Sequence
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


def _test_of(owner: Loop | Branch) -> Value:
    return owner.goes_on if isinstance(owner, Loop) else owner.test


def _results_and_sources(statement: Statement) -> Iterator[tuple[Any, Sequence[Any]]]:
    """Each value or storage that a statement sets, with all that can make it vary."""
    if isinstance(statement, Store):
        tests = map(_test_of, owners(statement.block))
        yield statement.storage, (statement.index, statement.value, *tests)
    elif isinstance(statement, Loop):
        for value, *sources in zip(
            statement.carried, statement.first, statement.following, strict=True
        ):
            yield value, (statement.goes_on, *sources)
    elif isinstance(statement, Branch):
        for value, *sources in zip(statement.results, *statement.outcomes, strict=True):
            yield value, (statement.test, *sources)
    elif statement.op == "last":
        loop, place = statement.detail
        yield statement, (loop.carried[place],)
    elif statement.op == "load":
        yield statement, (*statement.operands, statement.detail[0])
    else:
        yield statement, statement.operands


def _reached(first: Iterable[Any], dependents: dict[Any, list[Any]]) -> set[Any]:
    found, waiting = set(), list(first)
    while waiting:
        if (part := waiting.pop()) not in found:
            found.add(part)
            waiting += dependents.get(part, ())
    return found


def variation_of(orbit: Block, steps: list[Loop], needed: set[Any]) -> Variation:
    """For a program with these loops of steps."""
    dependents = collections.defaultdict(list)
    of_one_orbit = [value for loop in steps for value in loop.carried]
    for statement in statements_in(orbit):
        for result, sources in _results_and_sources(statement):
            if result in needed:
                for source in sources:
                    dependents[source].append(result)
                if type(result) is Value and not result.block.in_steps:
                    of_one_orbit.append(result)
    varying = _reached((value for value in of_one_orbit if value.op == "orbit"), dependents)
    if varying.isdisjoint(_test_of(owner) for loop in steps for owner in owners(loop.body)):
        return Variation(varying, True)
    # Any lane may then hold any orbit at any point of its run.
    return Variation(_reached(of_one_orbit, dependents), False)
