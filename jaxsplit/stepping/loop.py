"""The one loop: try the step that the rule proposes, let it judge, and record each target.

Any number may have lanes as its last axis. Each lane goes at its own pace, unless the rule gives
all lanes the same steps; then they share one clock, and a lane that fails is held still.
"""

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
from jaxsplit.tracing.tiles import in_rounds, packed_width
from jaxsplit.trees import PyTree, part_of, row_at, select, with_row

STOPPED = np.int32(-1)
"""The status of a run that `Course.stop` has ended."""

_TURNS_IN_A_ROUND = 64  # packing costs about two turns, and a finished lane idles half a round
_TURNS_UNASKED = 8  # asking whether any lane goes on costs a tenth of a turn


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
    return carry.arrived | has_failed | (is_side_step & (tick.h == 0))


def _turn(course: Course, carry: _Carry) -> _Carry:
    """Try one step. A lane that is ready, or has finished, is left as it is."""
    stepper, rule, old, node = course.stepper, course.rule, carry.position, carry.position.node
    proposal = loops.computed_once(rule.propose(node, carry.target, carry.approach))
    trial = rule.estimator.step(stepper, proposal.tick, node)
    status = loops.computed_once(stepper.status(node.phase, trial.phase, proposal.tick.h))
    trial = trial._replace(status=status)
    review = rule.review(node, carry.target, carry.approach, proposal, trial)

    status = review.status
    if course.stop is not None:
        before, after = (stepper.clock(proposal.tick, end).real for end in (0, 1))
        is_final = review.accepted | review.arrives | (status != Status.DONE)
        stops = course.stop(old.steps, (before, node.phase), (after, trial.phase))
        status = jnp.where(is_final & stops, STOPPED, status)
    is_moving = ~_is_ready(course, carry) & (carry.visit < len(course.targets.t))
    is_active, status = loops.computed_once((is_moving & (old.status == Status.DONE), status))
    is_sound = is_active & (status == Status.DONE)
    is_sound, advances = loops.computed_once((is_sound, is_sound & review.accepted))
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


def _target_at(targets: Target, visit: Any, ids: Any) -> Target:
    """Target number `visit`, which may differ between the lanes `ids`."""

    def pick(column: jax.Array) -> jax.Array:
        if len(column) == 1 or not visit.ndim:
            row = row_at(column, visit.ravel()[0])
            return row if ids is None or not row.ndim else row[ids]
        lanes = () if column.ndim == 1 else (jnp.arange(len(visit)) if ids is None else ids,)
        return column.at[visit, *lanes].get(mode="clip")

    return jax.tree.map(pick, targets)


def _written(rows: jax.Array, row: jax.Array, carry: _Carry, ready: Any, ids: Any) -> jax.Array:
    """`rows` with the lanes that are ready filled in. It has its lanes first if they go apart."""
    if not carry.visit.ndim:
        return with_row(
            rows, jnp.where(ready, row, row_at(rows, carry.target.row)), carry.target.row
        )
    lanes = jnp.arange(len(ready), dtype="int32") if ids is None else ids
    place = jnp.where(ready, carry.target.row, rows.shape[1])
    return rows.at[lanes, place].set(jnp.moveaxis(row, -1, 0), mode="drop", unique_indices=True)


def _visit(course: Course, carry: _Carry, phase: Phase) -> Visit:
    node, ok = carry.position.node, carry.position.status == Status.DONE
    approach = node.index if course.rule.shares_steps() else carry.approach  # the shared one ran on
    proposal = course.rule.propose(node, carry.target, approach)
    proposal = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, ok.shape), proposal)
    return Visit(select(ok, phase, node.phase), ok, node._replace(reused=None), proposal)


def _record(
    course: Course, origin: PyTree, ids: Any, carry: _Carry, rows: PyTree
) -> tuple[_Carry, PyTree]:
    """Write the rows that are ready, and aim those lanes at their next targets."""
    count, old = len(course.targets.t), carry.position
    ready, ok = _is_ready(course, carry) & (carry.visit < count), old.status == Status.DONE
    phase = select(carry.arrived, carry.trial, old.node.phase)
    if course.row is not None:
        row = course.row(carry.target.t, phase, ok)
    else:
        row = phase if count == 1 else _visit(course, carry, phase)
    rows = jax.tree.map(lambda a, b: _written(a, b, carry, ready, ids), rows, row)
    position = old._replace(
        failure=jnp.where(ready & ~ok, old.status, old.failure),
        failure_time=jnp.where(ready & ~ok, course.rule.elapsed(old.node), old.failure_time),
        side_steps=jnp.where(ready, ok & carry.arrived, old.side_steps),
    )
    carry = carry._replace(position=position, visit=carry.visit + ready)
    if count == 1:
        return carry, rows
    moves_on = ready & (carry.visit < count)
    target = _target_at(course.targets, carry.visit, ids)
    node, status = select(moves_on & target.turns_back, origin, position[:2])
    return carry._replace(
        position=position._replace(node=node, status=status),
        target=target,
        approach=select(moves_on, course.rule.aim(node, target), carry.approach),
        arrived=carry.arrived & ~moves_on,
    ), rows


def _advance(
    course: Course, origin: PyTree, ids: Any, block: int, carry: _Carry, rows: PyTree
) -> tuple[_Carry, PyTree]:
    """Go on to the end; or, for the tile of lanes `ids`, for one round."""
    count = len(course.targets.t)

    def has_time(turns: Any) -> Any:
        return True if ids is None else turns < _TURNS_IN_A_ROUND

    def keeps_stepping(state: tuple[Any, _Carry]) -> Any:
        turns, carry = state
        ready = _is_ready(course, carry)
        # A lane that has reached its last target can wait; one with more to do is served at once.
        waits = (ready & (carry.visit < count - 1)).any() if count > 1 else np.False_
        return (~ready & (carry.visit < count)).any() & ~waits & has_time(turns)

    def turn(state: tuple[Any, _Carry]) -> tuple[Any, _Carry]:
        return (None if ids is None else state[0] + 1), _turn(course, state[1])

    # On an accelerator, asking whether a row is ready would cost a wait for the host at each one.
    inner, outer = (block, 1) if count == 1 else (1, block if ids is None else 1)

    def step_and_record(state: tuple[Any, _Carry, PyTree]) -> tuple[Any, _Carry, PyTree]:
        turns, carry, rows = state
        if outer > 1:
            carry = _turn(course, carry)
        else:
            turns, carry = loops.repeat(keeps_stepping, turn, (turns, carry), inner)
        return turns, *_record(course, origin, ids, carry, rows)

    state = None if ids is None else jnp.int32(0), carry, rows
    if count == 1:
        return step_and_record(state)[1:]
    return loops.repeat(
        lambda state: (state[1].visit < count).any() & has_time(state[0]),
        step_and_record,
        state,
        outer,
    )[1:]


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
    target = _target_at(course.targets, visit, None)
    approach = for_each_pace(rule.aim(start.node, target))
    carry = _Carry(start, visit, for_each_pace(target), approach, visit > 0, start.node.phase)
    # Of a single visit, all but the phase can be read at the end.
    is_single = course.row is None and count == 1
    row = row.phase if is_single else row
    before, after = ((*paces, count), ()) if paces else ((count,), lanes.shape)
    rows = jax.tree.map(lambda slot: jnp.zeros(before + slot.shape + after, slot.dtype), row)
    width = (
        packed_width(size, *paces) if paces and lanes.on_cpu and not rule.shares_steps() else None
    )
    if width is None or width >= paces[0]:
        block = block_length(course.stepper, size, lanes.on_cpu)
        carry, rows = _advance(course, origin, None, block, carry, rows)
    else:
        carry, rows = _advance_in_rounds(course, lanes.present.shared, origin, width, carry, rows)
    rows = jax.tree.map(lambda a: jnp.moveaxis(a, 0, -1), rows) if paces else rows
    return carry.position, part_of(
        _visit(course, carry, part_of(rows, 0)), None
    ) if is_single else rows


def _advance_in_rounds(
    course: Course, has_lanes: Course, origin: PyTree, width: int, carry: _Carry, rows: PyTree
) -> tuple[_Carry, PyTree]:
    """So that a slow orbit holds no others back."""
    count = len(course.targets.t)
    leaves, structure = jax.tree.flatten(course)
    # The table of targets stays whole: a tile reads only a few of its rows.
    is_cut = has_lanes._replace(targets=jax.tree.map(lambda _: False, has_lanes.targets))
    laned = [a if cut else None for a, cut in zip(leaves, jax.tree.leaves(is_cut), strict=True)]

    def work(ids: Any, constants: Any, carry: _Carry, rows: PyTree) -> tuple[_Carry, PyTree]:
        pairs = zip(leaves, constants[0], strict=True)
        tile = structure.unflatten(leaf if part is None else part for leaf, part in pairs)
        # A lane that has arrived is recorded within its round, so no trial need outlive one.
        carry = carry._replace(trial=carry.position.node.phase)
        carry, rows = _advance(tile, constants[1], ids, _TURNS_UNASKED, carry, rows)
        return carry._replace(trial=None), rows

    constants = laned, (origin if count > 1 else None)
    state = carry._replace(trial=None)
    return in_rounds(work, lambda state: state.visit < count, constants, state, rows, width)
