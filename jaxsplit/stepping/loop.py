"""The one loop: try the step that the rule proposes, let it judge, and record each target.

Any number may have lanes as its last axis. Each lane goes at its own pace, unless the rule gives
all lanes the same steps; then they share one clock, and a lane that fails is held still.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsplit.state import Status
from jaxsplit.stepping.rule import Node, Proposal, StepRule, Target
from jaxsplit.stepping.segments import block_length
from jaxsplit.stepping.stepper import Stepper
from jaxsplit.systems.system import Phase
from jaxsplit.tracing import loops
from jaxsplit.tracing.flow import Flow
from jaxsplit.tracing.kernel import Lanes, Operands
from jaxsplit.trees import PyTree, part_of, row_at, select, with_row

STOPPED = np.int32(-1)
"""The status of a run that `Course.stop` has ended."""


class Course(NamedTuple):
    """What a run is to do.

    `row(t, phase, ok)` is what to keep of a target; with `None`, it is the whole `Visit`. The run
    ends before the first step for which `stop(steps, (t, phase), (t, new phase))` is true.
    """

    stepper: Stepper
    rule: StepRule
    targets: Target
    row: Flow | None
    stop: Flow | None = None


class Position(NamedTuple):
    """Where a run is, and what it has gathered on the way."""

    node: Node
    status: Any  # on the present side of the start
    failure: Any  # the status of the last target that was missed
    failure_time: Any  # elapsed at the last good node before that
    steps: Any
    side_steps: Any  # 1 if the latest target took one
    largest_errors: PyTree


class Visit(NamedTuple):
    """How a target was reached, or missed."""

    phase: Phase
    ok: Any
    node: Node  # the last before it, without what its estimator reuses
    proposal: Proposal  # the last that was made


class _Carry(NamedTuple):
    position: Position
    visit: Any  # the number of targets recorded
    target: Target
    approach: PyTree
    arrived: Any
    trial: Phase | None


def _for_all_lanes(condition: Any, carry: _Carry) -> Any:
    """The condition in the shape of `visit`: of all the lanes together, if they share it."""
    return condition.all() if condition.ndim > carry.visit.ndim else condition


def _is_ready(course: Course, carry: _Carry) -> Any:
    """Whether the present target can be recorded: it is reached, or it is out of reach."""
    tick, is_side_step = course.rule.propose(carry.position.node, carry.target, carry.approach)
    has_failed = _for_all_lanes(carry.position.status != Status.DONE, carry)
    is_there = tick.h == 0
    if carry.target.is_waypoint is not None:
        is_there |= carry.target.is_waypoint
    return carry.arrived | has_failed | (is_side_step & is_there)


def _turn(course: Course, carry: _Carry) -> _Carry:
    """Try one step. A lane that is ready, or has finished, is left as it is."""
    stepper, rule, old, node = course.stepper, course.rule, carry.position, carry.position.node
    proposal = rule.propose(node, carry.target, carry.approach)
    trial = rule.estimator.step(stepper, proposal.tick, node)
    trial = trial._replace(status=stepper.status(node.phase, trial.phase, proposal.tick.h))
    review = rule.review(node, carry.target, carry.approach, proposal, trial)

    status = review.status
    if course.stop is not None:
        before, after = (stepper.clock(proposal.tick, end).real for end in (0, 1))
        is_final = review.accepted | review.arrives | (status != Status.DONE)
        stops = course.stop(old.steps, (before, node.phase), (after, trial.phase))
        status = jnp.where(is_final & stops, STOPPED, status)
    is_moving = ~_is_ready(course, carry) & (carry.visit < len(course.targets.t))
    is_active = is_moving & (old.status == Status.DONE)
    is_sound = is_active & (status == Status.DONE)
    advances = is_sound & review.accepted
    node = Node(
        select(advances, stepper.jumped(proposal.tick, trial.phase), node.phase),
        node.index + carry.target.direction * advances,
        select(is_sound, review.memory, node.memory),
        select(advances, trial.reused, node.reused),
    )
    counts = advances | (is_sound & review.arrives)
    position = old._replace(
        node=node,
        status=jnp.where(is_active, status, old.status),
        steps=old.steps + advances,
        largest_errors=rule.estimator.recorded(old.largest_errors, trial, proposal, counts),
    )
    goes_on = is_moving if rule.shares_steps() else is_sound
    return carry._replace(
        position=position,
        approach=select(goes_on, review.approach, carry.approach),
        arrived=carry.arrived | (goes_on & review.arrives),
        trial=trial.phase,
    )


def _target_at(targets: Target, visit: Any) -> Target:
    """Target number `visit`, which may differ between the lanes."""

    def pick(column: jax.Array) -> jax.Array:
        if len(column) == 1 or not visit.ndim:
            return row_at(column, visit.ravel()[0])
        lanes = () if column.ndim == 1 else (jnp.arange(len(visit)),)
        return column.at[visit, *lanes].get(mode="clip")

    return jax.tree.map(pick, targets)


def _written(rows: jax.Array, row: jax.Array, carry: _Carry, ready: Any) -> jax.Array:
    """`rows` with the lanes that are ready filled in. It has its lanes first if they go apart."""
    if not carry.visit.ndim:
        return with_row(
            rows, jnp.where(ready, row, row_at(rows, carry.target.row)), carry.target.row
        )
    lanes = jnp.arange(len(ready), dtype="int32")
    place = jnp.where(ready, carry.target.row, rows.shape[1])
    return rows.at[lanes, place].set(jnp.moveaxis(row, -1, 0), mode="drop", unique_indices=True)


def _visit(course: Course, carry: _Carry, phase: Phase) -> Visit:
    node, ok = carry.position.node, carry.position.status == Status.DONE
    approach = node.index if course.rule.shares_steps() else carry.approach  # the shared one ran on
    proposal = course.rule.propose(node, carry.target, approach)
    proposal = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, ok.shape), proposal)
    return Visit(select(ok, phase, node.phase), ok, node._replace(reused=None), proposal)


def _record(course: Course, origin: PyTree, carry: _Carry, rows: PyTree) -> tuple[_Carry, PyTree]:
    """Write the rows that are ready, and aim those lanes at their next targets."""
    count, old = len(course.targets.t), carry.position
    ready, ok = _is_ready(course, carry) & (carry.visit < count), old.status == Status.DONE
    phase = select(carry.arrived, carry.trial, old.node.phase)
    if course.row is not None:
        row = course.row(carry.target.t, phase, ok)
    else:
        row = phase if count == 1 else _visit(course, carry, phase)
    rows = jax.tree.map(lambda a, b: _written(a, b, carry, ready), rows, row)
    position = old._replace(
        failure=jnp.where(ready & ~ok, old.status, old.failure),
        failure_time=jnp.where(ready & ~ok, course.rule.elapsed(old.node), old.failure_time),
        side_steps=jnp.where(ready, ok & carry.arrived, old.side_steps),
    )
    carry = carry._replace(position=position, visit=carry.visit + ready)
    if count == 1:
        return carry, rows
    moves_on = ready & (carry.visit < count)
    target = _target_at(course.targets, carry.visit)
    node, status = select(moves_on & target.turns_back, origin, position[:2])
    return carry._replace(
        position=position._replace(node=node, status=status),
        target=target,
        approach=select(moves_on, course.rule.aim(node, target), carry.approach),
        arrived=carry.arrived & ~moves_on,
    ), rows


def _advance(
    course: Course, origin: PyTree, block: int, carry: _Carry, rows: PyTree
) -> tuple[_Carry, PyTree]:
    """Go on to the end."""
    count = len(course.targets.t)

    def keeps_stepping(carry: _Carry) -> Any:
        ready = _is_ready(course, carry)
        if not ready.ndim:
            return ~ready
        # A lane that has reached its last target can wait; one with more to do is served at once.
        waits = (ready & (carry.visit < count - 1)).any() if count > 1 else np.False_
        return (~ready & (carry.visit < count)).any() & ~waits

    # On an accelerator, asking whether a row is ready would cost a wait for the host at each one.
    inner, outer = (block, 1) if count == 1 else (1, block)
    turn = functools.partial(_turn, course)

    def step_and_record(state: tuple[_Carry, PyTree]) -> tuple[_Carry, PyTree]:
        carry, rows = state
        carry = turn(carry) if outer > 1 else loops.steps(keeps_stepping, turn, carry, inner, True)
        return _record(course, origin, carry, rows)

    if count == 1:
        return step_and_record((carry, rows))
    return loops.repeat(lambda s: (s[0].visit < count).any(), step_and_record, (carry, rows), outer)


def integration_loop(
    size: int, row: PyTree, lanes: Lanes, operands: Operands
) -> tuple[Position, PyTree]:
    """Run a `Course` from a `Position`, whose phase has `size` numbers in each lane.

    The operands also give the node and the status to turn back to, or `None` for those at the
    start. Each target gets a row in the form of the slots `row`.
    """
    course, (start, origin) = operands.shared, operands.own
    origin = origin or start[:2]
    rule, count = course.rule, len(course.targets.t)
    own_pace = not rule.shares_steps() or any(jax.tree.leaves(lanes.present.shared.targets))
    paces = lanes.shape if own_pace else ()

    def for_each_pace(tree: PyTree) -> PyTree:
        return jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, paces), tree)

    visit = jnp.zeros(paces, "int32")
    target = _target_at(course.targets, visit)
    approach = for_each_pace(rule.aim(start.node, target))
    carry = _Carry(start, visit, for_each_pace(target), approach, visit > 0, start.node.phase)
    # Of a single visit, all but the phase can be read at the end.
    is_single = course.row is None and count == 1
    row = row.phase if is_single else row
    before, after = ((*paces, count), ()) if paces else ((count,), lanes.shape)
    rows = jax.tree.map(lambda slot: jnp.zeros(before + slot.shape + after, slot.dtype), row)
    block = block_length(course.stepper, size, lanes.on_cpu)
    carry, rows = _advance(course, origin, block, carry, rows)
    rows = jax.tree.map(lambda a: jnp.moveaxis(a, 0, -1), rows) if paces else rows
    return carry.position, part_of(
        _visit(course, carry, part_of(rows, 0)), None
    ) if is_single else rows
