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
from jaxsplit.stepping.events.zeros import ZeroFinder
from jaxsplit.stepping.rule import Node, Proposal, StepRule, Target
from jaxsplit.stepping.segments import block_length
from jaxsplit.stepping.stepper import Stepper
from jaxsplit.systems.system import Phase
from jaxsplit.tracing import loops
from jaxsplit.tracing.flow import Flow
from jaxsplit.tracing.kernel import Lanes, Operands
from jaxsplit.trees import PyTree, part_of, row_at, select, with_row


class Course(NamedTuple):
    """What a run is to do.

    `row(t, phase, ok)` is what to keep of a target; with `None`, it is the whole `Visit`. The run
    is `STOPPED` at the node before the first zero that the `finder` seeks.
    """

    stepper: Stepper
    rule: StepRule
    targets: Target
    row: Flow | None
    finder: ZeroFinder | None = None

    @property
    def shares_steps(self) -> bool:
        """As for the rule. Each lane has zeros of its own."""
        return self.rule.shares_steps() and self.finder is None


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


class _Pending(NamedTuple):
    """A whole step with targets inside it stands aside until they have been interpolated."""

    is_waiting: Any
    position: Position  # after it
    has_failed: Any  # so that they need side steps after all


class _Carry(NamedTuple):
    position: Position
    visit: Any  # the number of targets recorded
    target: Target
    approach: PyTree
    arrived: Any
    trial: Phase
    pending: _Pending | None


def _for_all_lanes(condition: Any, carry: _Carry) -> Any:
    """The condition in the shape of `visit`: of all the lanes together, if they share it."""
    return condition.all() if condition.ndim > carry.visit.ndim else condition


def _is_ready(course: Course, carry: _Carry) -> Any:
    """Whether the present target can be recorded: it is reached, or it is out of reach."""
    tick, is_side_step = course.rule.propose(carry.position.node, carry.target, carry.approach)
    has_failed = _for_all_lanes(carry.position.status != Status.DONE, carry)
    return carry.arrived | has_failed | (is_side_step & (tick.h == 0))


def _tried(course: Course, node: Node, target: Target, approach: PyTree) -> tuple[Any, ...]:
    """The rule's proposal, the trial, its review, and the search for zeros after it."""
    stepper, rule, finder = course.stepper, course.rule, course.finder
    proposal = rule.propose(node, target, approach)
    tick = finder.tick(stepper, proposal.tick, node.search) if finder else proposal.tick
    trial = rule.estimator.step(stepper, tick, node)
    trial = trial._replace(status=stepper.status(node.phase, trial.phase, tick.h))
    review = rule.review(node, target, approach, proposal, trial)
    if finder is None:
        return proposal, trial, review, None
    return proposal, trial, *finder.review(stepper, proposal.tick, node, approach, trial, review)


def _turn(course: Course, carry: _Carry) -> _Carry:
    """Try one step. A lane that is ready, or has finished, is left as it is."""
    old, node, pending, approach = (
        carry.position,
        carry.position.node,
        carry.pending,
        carry.approach,
    )
    if pending:
        is_inside = course.rule.is_inside(node, carry.target) & ~pending.has_failed  # type: ignore[attr-defined]
        approach |= is_inside
    proposal, trial, review, search = _tried(course, node, carry.target, approach)

    is_moving = ~_is_ready(course, carry) & (carry.visit < len(course.targets.t))
    is_active = is_moving & (old.status == Status.DONE)
    is_sound = is_active & (review.status == Status.DONE)
    advances = is_sound & review.accepted
    changeover = review.changeover
    if changeover is not None:  # a trial that is not taken costs no move to its switch
        kept = node.phase.w["branches"]
        changeover = changeover._replace(branches=select(advances, changeover.branches, kept))
    end = course.stepper.jumped(proposal.tick._replace(changeover=changeover), trial.phase)
    node = Node(
        select(advances, end, node.phase),
        node.index + carry.target.direction * advances,
        select(is_sound, review.memory, node.memory),
        select(advances, trial.reused, node.reused),
        select(is_active, search, node.search),
    )
    counts = advances | (is_sound & review.arrives)
    position = old._replace(
        node=node,
        status=jnp.where(is_active, review.status, old.status),
        steps=old.steps + advances,
        largest_errors=course.rule.estimator.recorded(old.largest_errors, trial, proposal, counts),
    )
    goes_on = is_moving if course.shares_steps else is_sound
    if pending:
        is_walking = search is not None and search.following < jnp.inf
        fails = is_inside & (~is_sound | is_walking)
        pending = _Pending(is_inside & advances, position, (pending.has_failed | fails) & ~advances)
        position, goes_on = (
            select(is_inside & advances | fails, old, position),
            goes_on & ~is_inside,
        )
    return carry._replace(
        position=position,
        approach=select(goes_on, review.approach, carry.approach),
        arrived=carry.arrived | (goes_on & review.arrives),
        trial=trial.phase,
        pending=pending,
    )


def _interpolated(course: Course, carry: _Carry, rows: PyTree) -> tuple[_Carry, PyTree]:
    """Write the rows inside a pending step, and take it. A single target is only reached."""
    rule: Any = course.rule
    node, pending, is_single = carry.position.node, carry.pending, len(course.targets.t) == 1
    tick = rule.propose(node, carry.target, np.True_).tick

    def fill(state: tuple[Any, ...]) -> tuple[Any, ...]:
        curve = course.stepper.interpolant(tick, node.phase, carry.trial)  # type: ignore[attr-defined]
        is_accurate = curve.is_within(rule.estimator.tol, rule.measure)

        def write(state: tuple[Any, Target, PyTree]) -> tuple[Any, Target, PyTree]:
            visit, target, rows = state
            row = course.row(target.t, curve(rule.rest(node, target.elapsed)), np.True_)  # type: ignore[misc]
            return visit + 1, _target_at(course.targets, visit + 1), with_row(rows, row, target.row)

        if is_single:
            return np.False_, is_accurate, curve(rule.rest(node, carry.target.elapsed))
        written = loops.while_loop(
            lambda state: is_accurate & rule.is_inside(node, state[1]), write, state[2]
        )
        return np.False_, is_accurate, written

    # It has one turn, and is a loop of steps so that native code fills its vectors with orbits.
    first = pending.is_waiting, np.False_, carry.trial if is_single else (*carry[1:3], rows)
    _, is_done, result = loops.steps(lambda state: state[0], fill, first, 1)
    has_failed = pending.has_failed | (pending.is_waiting & ~is_done)
    carry = carry._replace(pending=_Pending(np.False_, pending.position, has_failed))
    if is_single:
        return carry._replace(trial=result, arrived=carry.arrived | is_done), rows
    position = select(is_done, pending.position, carry.position)
    return carry._replace(position=position, visit=result[0], target=result[1]), result[2]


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
    approach = node.index if course.shares_steps else carry.approach  # the shared one ran on
    proposal = course.rule.propose(node, carry.target, approach)
    proposal = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, ok.shape), proposal)
    return Visit(select(ok, phase, node.phase), ok, node.bare(), proposal)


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
    turns_back, pending = moves_on & target.turns_back, carry.pending
    node, status = select(turns_back, origin, position[:2])
    return carry._replace(
        position=position._replace(node=node, status=status),
        target=target,
        approach=select(moves_on, course.rule.aim(node, target), carry.approach),
        arrived=carry.arrived & ~moves_on,
        pending=pending and pending._replace(has_failed=pending.has_failed & ~turns_back),
    ), rows


def _advance(
    course: Course, origin: PyTree, block: int, carry: _Carry, rows: PyTree
) -> tuple[_Carry, PyTree]:
    """Go on to the end."""
    count = len(course.targets.t)

    def keeps_stepping(carry: _Carry) -> Any:
        ready = _is_ready(course, carry)
        if not ready.ndim:
            return ~ready & ~carry.pending.is_waiting if carry.pending else ~ready
        # A lane that has reached its last target can wait; one with more to do is served at once.
        waits = (ready & (carry.visit < count - 1)).any() if count > 1 else np.False_
        return (~ready & (carry.visit < count)).any() & ~waits

    # On an accelerator, asking whether a row is ready would cost a wait for the host at each one.
    inner, outer = (block, 1) if count == 1 else (1, block)
    turn = functools.partial(_turn, course)

    def step_and_record(state: tuple[_Carry, PyTree]) -> tuple[_Carry, PyTree]:
        carry, rows = state
        carry = turn(carry) if outer > 1 else loops.steps(keeps_stepping, turn, carry, inner, True)
        if carry.pending:
            carry, rows = _interpolated(course, carry, rows)
        return _record(course, origin, carry, rows)

    if count == 1 and not carry.pending:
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
    own_pace = not course.shares_steps or any(jax.tree.leaves(lanes.present.shared.targets))
    paces = lanes.shape if own_pace else ()

    def for_each_pace(tree: PyTree) -> PyTree:
        return jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, paces), tree)

    visit = jnp.zeros(paces, "int32")
    target = _target_at(course.targets, visit)
    approach = for_each_pace(rule.aim(start.node, target))
    # Lanes would all pay for the interpolant of any one, and an accelerator would wait for rows.
    interpolates = rule.interpolates and lanes.on_cpu and not lanes.shape
    interpolates &= course.row is not None or count == 1
    pending = _Pending(np.False_, start, np.False_) if interpolates else None
    target = for_each_pace(target)
    carry = _Carry(start, visit, target, approach, visit > 0, start.node.phase, pending)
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
