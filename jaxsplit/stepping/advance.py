"""The loop as one operation that JAX can batch, and differentiate in both modes.

For values alone, one kernel visits all the targets. For derivatives the run is written out as a
`scan` that visits one target in each turn, and gives each segment between them its derivatives.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxsplit.state import Status
from jaxsplit.stepping.adjoints import Adjoint, differentiable, single_step
from jaxsplit.stepping.loop import Course, Outcome, Position, integration_loop
from jaxsplit.stepping.root_finding import Root, at_root
from jaxsplit.stepping.rule import Node, Proposal, Target
from jaxsplit.stepping.segments import EqualSteps, Segment
from jaxsplit.stepping.stepper import Tick
from jaxsplit.systems.system import Phase
from jaxsplit.tracing import loops
from jaxsplit.tracing.differentiation import call_with_equivalent
from jaxsplit.tracing.flow import Flow
from jaxsplit.tracing.kernel import Kernel, Operands, Slot, slots_of
from jaxsplit.trees import select


def _kernel(course: Course, start: Position) -> Kernel:
    size = max(1, sum(map(jnp.size, jax.tree.leaves(start.node.phase))))
    real, whole = slots_of((course.rule.dt, start.node.index))
    count = len(course.targets.t)
    rows = jax.tree.map(lambda a: Slot((count, *a.shape), a.dtype), course.row.result_types)
    results = Outcome(slots_of(start), rows, Proposal(Tick(real, whole, real), Slot((), bool)))
    run = functools.partial(integration_loop, size)
    tiled_by = size if course.rule.shares_steps() else None
    return Kernel(run, slots_of(Operands(course, start)), results, tiled_by)


def advance(course: Course, start: Position, adjoint: Adjoint) -> Outcome:
    """Visit all the targets."""
    equivalent = functools.partial(target_by_target, adjoint=adjoint)
    kernel = dataclasses.replace(_kernel(course, start), name=adjoint.sweep.__name__)
    return call_with_equivalent(kernel, equivalent, course, start)


def target_by_target(
    course: Course, start: Position, adjoint: Adjoint, visited: Callable[[Any], None] | None = None
) -> Outcome:
    """The same, in a form that JAX differentiates. `visited(number)` is called after each."""
    count = len(course.targets.t)
    adjoint = adjoint._replace(segments=count)

    def visit(position: Position, numbered: tuple[Any, Target]) -> tuple[Position, Any]:
        number, target = numbered
        node, status = select(target.turns_back & (number > 0), start[:2], position[:2])
        position, phase, proposal = reach(
            course, position._replace(node=node, status=status), target
        )
        ok = position.status == Status.DONE
        node, phase = _with_derivatives(
            course, target, node, position.node, phase, proposal, ok, adjoint
        )
        if visited is not None:
            visited(number)
        return position._replace(node=node), (course.row(target.t, phase, ok), proposal)

    position, (rows, proposals) = loops.scan(visit, start, (jnp.arange(count), course.targets))
    if count > 1:
        visit_of = (
            jnp.zeros(count, "int32").at[course.targets.row].set(jnp.arange(count, dtype="i4"))
        )
        rows = jax.tree.map(lambda column: column[visit_of], rows)
    return Outcome(position, rows, jax.tree.map(lambda column: column[-1], proposals))


def reach(course: Course, start: Position, target: Target) -> tuple[Position, Phase, Proposal]:
    """Go to one target, with no derivatives. Also gives the phase there and the last proposal."""
    keep_phase = Flow.of(lambda t, phase, ok: phase, target.t, start.node.phase, True)
    targets = jax.tree.map(lambda leaf: leaf[None], target._replace(row=jnp.int32(0)))
    course, start = lax.stop_gradient((course._replace(targets=targets, row=keep_phase), start))
    position, rows, proposal = _kernel(course, start)(Operands(course, start))
    return position, jax.tree.map(lambda column: column[0], rows), proposal


def for_side_step(adjoint: Adjoint, segment: Segment) -> Adjoint:
    """The adjoint for a side step, which on a grid needs no tape."""
    return Adjoint(single_step) if isinstance(segment, EqualSteps) else adjoint


def _with_derivatives(
    course: Course,
    target: Target,
    start: Node,
    end: Node,
    there: Phase,
    proposal: Proposal,
    ok: Any,
    adjoint: Adjoint,
) -> tuple[Node, Phase]:
    """The last node before a target, and the phase at the target, as functions of `start`."""
    rule = course.rule
    whole = rule.segment(course.stepper, start, end, target)
    side = rule.side_segment(course.stepper, end, target, None)
    side, miss = dataclasses.replace(side, count=side.count * ok), rule.miss(target, there)
    if miss is not None:
        end = end._replace(phase=differentiable(whole, start.phase, end.phase, adjoint))
        root = Root(lax.stop_gradient(proposal.tick.h / whole.h), there, jnp.int32(~ok), ok)
        return end, at_root(for_side_step(adjoint, side), side, miss, end.phase, root).phase

    # Both segments go through one loop, so that their derivatives are compiled once.
    def follow(phase: Phase, part: tuple[Any, Phase]) -> tuple[Phase, Phase]:
        segment, reached = part
        segment = dataclasses.replace(segment, **common)
        return (differentiable(segment, phase, reached, adjoint),) * 2

    common = {name: value for name, value in vars(whole).items() if name in ("stepper", "rule")}
    whole, side = (dataclasses.replace(a, **dict.fromkeys(common)) for a in (whole, side))
    parts = jax.tree.map(lambda *both: jnp.stack(both), (whole, end.phase), (side, there))
    there, phases = loops.scan(follow, start.phase, parts)
    return end._replace(phase=jax.tree.map(lambda both: both[0], phases)), there
