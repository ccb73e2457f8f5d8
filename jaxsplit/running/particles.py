"""Runs in which test particles take their own steps, as a batch in the massive bodies' field."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, PartitionSpec

from jaxsplit.forces.bodies import History, PresentBodies
from jaxsplit.forces.rows import acts_row_by_row, for_rows
from jaxsplit.running import devices, progress
from jaxsplit.running.faults import run_faults
from jaxsplit.running.run import Job, Options, row_of, run
from jaxsplit.running.windows import Frontier, Window, first_frontier, next_window
from jaxsplit.state import Fates, Solution, State, Status
from jaxsplit.stepping.rule import Target, targets_in_order
from jaxsplit.stepping.stepper import method_for
from jaxsplit.systems.bodies.collisions import Collisional, as_collisional
from jaxsplit.systems.bodies.mergers import Spheres
from jaxsplit.systems.bodies.particle import Mortal, Particle
from jaxsplit.systems.extra import extra_function
from jaxsplit.systems.nbody import NBody
from jaxsplit.systems.system import any_fault, in_working_precision
from jaxsplit.tracing import loops
from jaxsplit.tracing.compiling import own_settings
from jaxsplit.tracing.differentiation import Moving
from jaxsplit.trees import PyTree, part_of, select, zeros_like

_MOST_MASSIVE = 256  # beyond this, reading the table costs far more than the pulls
_FEW = 16  # in a batch of systems, up to this many particles are quicker on their system's steps
_WORTH_SHARING = 128


def are_apart(options: Options, job: Job) -> bool:
    """Whether a job with a tolerance has test particles that can leave the others' steps."""
    system: Any = job.system.base if isinstance(job.system, Collisional) else job.system
    if not isinstance(system, NBody) or options.method.is_complex:
        return False
    # Any function might couple the particles, or treat them by their places among all N.
    extra, massive = system.extra, system.massive
    is_known = extra is None or (acts_row_by_row(extra.callee.force, massive) and 0 in massive)
    most = min(_MOST_MASSIVE, system.masses.shape[-1] - 1)
    return is_known and system.min_distance is None and len(system.massive) <= most


def run_apart(options: Options, job: Job, mesh: Mesh | None = None) -> tuple[Solution, Any]:
    """As `run`. Derivatives are those of the joint run, as a table of unknown length has none."""
    system, state = in_working_precision(job.system, job.state)
    system.check(state)
    fates = Fates.of(state) if system.has_fates else None
    job = job._replace(system=system, state=state.replace(aux=fates))
    alone = functools.partial(_apart, options, mesh)
    joint = functools.partial(_joint, options)

    @own_settings()
    def in_batch(count: int, is_batched: list[Job], job: Job) -> tuple[PyTree, PyTree]:
        places = tuple(np.flatnonzero(jax.tree.leaves(is_batched)).tolist())
        batch, is_small = Moving(job, places), len(_rows(system)[1]) <= _FEW
        if is_small:
            results = jax.vmap(lambda own: joint(batch.replaced(own)))(batch.values)
        else:
            results = jax.lax.map(lambda own: alone(batch.replaced(own)), batch.values)
        return results, jax.tree.map(lambda _: True, results)

    @own_settings()
    def derivative(primals: tuple[Job], tangents: tuple[Job]) -> tuple[PyTree, PyTree]:
        moving, dots = Moving.of(primals[0], tangents[0])
        return moving.jvp(joint, dots)

    batchable = jax.custom_batching.custom_vmap(lambda job: alone(job))
    batchable.def_vmap(in_batch)
    whole = jax.custom_jvp(lambda job: batchable(job))
    whole.defjvp(derivative, symbolic_zeros=True)
    return whole(job)


def _joint(options: Options, job: Job) -> tuple[Solution, Any]:
    """All on the same steps, with a `final` like that of `_apart`."""
    solution, last_good = run(options, job)
    ts = job.ts.reshape(-1)
    row = targets_in_order(ts, job.state.t, 0, jnp.int32(0)).row[-1]
    if job.save is None:
        end = jax.tree.map(lambda a: a[row] if job.ts.ndim else a, (solution.x, solution.v))
    else:
        rest = run(options, job._replace(state=solution.final, ts=ts[row], save=None, bar=None))[0]
        end = rest.x, rest.v
    last = solution.final.replace(aux=solution.fates)
    final = select(
        solution.ok.reshape(-1)[row], State(end[0], end[1], ts[row], solution.fates), last
    )
    return dataclasses.replace(solution, final=final), last_good


def _rows(system: Any) -> tuple[np.ndarray, np.ndarray]:
    """The indices of the massive bodies, and those of the particles."""
    base = as_collisional(system).base
    massive = np.array(base.massive, "int32")
    return massive, np.setdiff1d(np.arange(base.masses.shape[-1], dtype="int32"), massive)


class _Swarm(NamedTuple):
    """The particles. One that is gone, or has failed, holds NaN and so takes no more steps."""

    state: State
    fates: Fates
    failure: Any
    failure_time: Any
    step_error: Any
    steps: Any


class _Parts:
    """A job, cut into that of the massive bodies and that of each particle."""

    def __init__(self, options: Options, mesh: Mesh | None, job: Job) -> None:
        self.options, self.job, self.whole = options, job, as_collisional(job.system)
        self.massive, self.light = _rows(job.system)
        self.mesh = mesh if len(self.light) >= _WORTH_SHARING else None
        self.places = np.argsort(np.r_[self.massive, self.light]).astype("int32")
        state, none = job.state, jnp.zeros_like(self.whole.base.masses)
        blank = Fates(none + jnp.nan, none.astype("int32") - 1, none > 0, none)
        self.fates = select(jnp.isnan(state.x).all(-1), state.aux or blank, blank)

    def _extra(self, rows: Any) -> Any:
        extra, count, massive = self.whole.base.extra, len(self.places), self.whole.base.massive
        return extra and extra_function(for_rows(extra.callee.force, rows, count, massive))

    def _with_one_particle(self, bodies: Spheres) -> PresentBodies:
        masses, history = jnp.append(bodies.masses, 0), None
        if self.job.system.has_fates:
            host = None if bodies.host is None else jnp.append(bodies.host, len(bodies.host))
            first = jnp.append(self.whole.masses[self.massive], 0)
            history = History(jnp.append(bodies.is_there, True), first, host)
        return PresentBodies(masses, self.whole.G, history)

    def massive_job(self) -> Job:
        base, state, rows = self.whole.base, self.job.state, self.massive
        system = dataclasses.replace(
            base,
            masses=base.masses[rows],
            softening=_of(base.softening, rows),
            extra=self._extra(rows),
            massive=range(len(rows)),
        )
        fates = None
        if self.job.system.has_fates:
            system = dataclasses.replace(self.whole, base=system, radii=_of(self.whole.radii, rows))
            fates = part_of(self.fates, rows).renamed(self.places)
        state = State(state.x[rows], state.v[rows], state.t, fates)
        return self.job._replace(system=system, state=state, save=None, bar=None)

    def _one(self, window: Window, t: Any, row: Any, state: State) -> tuple[Solution, Any, Any]:
        """Take one particle to the time t. Also gives the time and the partner of its end."""
        whole, bodies, job = self.whole, window.bodies, self.job
        squares = whole.base.softening**2
        squares = (_of(squares, row) + _of(squares, self.massive)) / 2
        extra = self._extra(jnp.append(self.massive, row))
        present = extra and self._with_one_particle(bodies)
        system: Any = Particle(window.table, whole.G * bodies.masses, squares, extra, present)
        if job.system.has_fates:
            reach = (
                0 * bodies.radii if whole.radii is None else bodies.radii + _of(whole.radii, row)
            )
            limit = jnp.full_like(t, jnp.inf) if whole.max_distance is None else whole.max_distance
            system = Mortal(system, jnp.where(bodies.masses > 0, reach, 0), limit)
        options = self.options
        if options.method == method_for(job.system, None, True):
            options = options._replace(method=method_for(system, None, True))
        solution, last_good = run(options, Job(system, state, t, job.dt, None, job.tol, None, None))
        ending = system.fate(solution.final) if job.system.has_fates else (last_good, jnp.int32(-1))
        return solution, ending[0], ending[1]

    def first_swarm(self, window: Window) -> _Swarm:
        state, rows = self.job.state, self.light
        zero, none = jnp.zeros(len(rows), state.t.dtype), jnp.zeros(len(rows), "int32")
        state = State(state.x[rows], state.v[rows], zero)
        # A blank cursor applies to no state, and gives the loop's carry its form.
        form = jax.eval_shape(jax.vmap(self._one, (None, None, 0, 0)), window, zero[0], rows, state)
        state = state.replace(aux=zeros_like(form[0].final.aux))
        return _Swarm(state, part_of(self.fates, rows), none, zero, zero, none)

    def advanced(self, old: _Swarm, window: Window, t0: Any, t: Any) -> tuple[_Swarm, State]:
        """The swarm at its last nodes before the time t of a window from t0, and its state at t."""
        many, own = jax.vmap(self._one, (None, None, 0, 0)), (self.light, old.state)
        if self.mesh is None:
            solution, end, partner = many(window, t, *own)
        else:
            whole, split = PartitionSpec(), PartitionSpec(devices.AXIS)
            specs: Any = {"in_specs": (whole, whole, split, split), "out_specs": split}
            many = jax.shard_map(many, mesh=self.mesh, check_vma=False, **specs)
            order = devices.interleaved(len(self.light), self.mesh.size)
            places = np.unique(order, return_index=True)[1]
            results = many(window, t, *part_of(own, order))
            solution, end, partner = part_of(results, places)
        has_ended = solution.status == Status.COLLISION
        has_failed = ~solution.ok & ~has_ended & (solution.status != Status.INVALID_INPUT)
        fates = Fates(t0 + end, partner, partner < 0, 0 * end).renamed(self.massive)
        final = solution.final
        new = _Swarm(
            final.replace(x=jnp.where(solution.ok[:, None], final.x, jnp.nan)),
            select(has_ended, fates, old.fates),
            jnp.where(has_failed, solution.status, old.failure),
            jnp.where(has_failed, t0 + final.t, old.failure_time),
            jnp.fmax(old.step_error, solution.step_error),
            old.steps + solution.steps.astype("int32"),
        )
        return new, State(solution.x, solution.v, jnp.zeros_like(end), zeros_like(final.aux))

    def joined(self, massive: PyTree, light: PyTree) -> PyTree:
        return jax.tree.map(lambda *both: jnp.concatenate(both)[self.places], massive, light)

    def state(self, t: Any, massive: State, light: State, swarm: _Swarm, is_over: Any) -> State:
        """That of all the bodies. Until the run `is_over`, only those that are gone have fates."""
        x, v = self.joined((massive.x, massive.v), (light.x, light.v))
        if massive.aux is None:
            return State(x, v, t)
        fates = self.joined(massive.aux.renamed(self.massive), swarm.fates)
        return State(x, v, t, select(jnp.isnan(x).all(-1) | is_over, fates, self.fates))

    def row(self, t: Any, local: Any, window: Window, light: State, swarm: _Swarm) -> PyTree:
        x, v = (jnp.where(window.bodies.is_there, u, jnp.nan).T for u in window.table.at(local))
        state = self.state(t, State(x, v, t, window.fates), light, swarm, False)
        masses = state.aux and self.joined(window.bodies.masses, 0 * swarm.step_error)
        return row_of(state, masses, self.job.save, True) | {"ok": ~swarm.failure.any()}


def _of(values: Any, rows: Any) -> Any:
    """Of one value for all bodies, or one for each, those for these."""
    return values[rows] if np.ndim(values) else values


class _Tour(NamedTuple):
    frontier: Frontier
    swarm: _Swarm
    visit: Any
    rows: PyTree


def _through_window(parts: _Parts, massive: Job, targets: Target, stop: Any, old: _Tour) -> _Tour:
    """Record the targets before number `stop` that lie in the next window, and go to its end."""
    start, goal, job = old.frontier.elapsed, targets.elapsed[stop - 1], parts.job
    window, frontier = next_window(parts.options, massive, old.frontier, goal - start)

    def visit(carry: tuple[Any, _Tour]) -> tuple[Any, _Tour]:
        _, (_, swarm, visit, rows) = carry
        target = part_of(targets, visit)
        local = target.elapsed - start
        saves = (visit < stop) & (target.direction * (local - window.span) <= 0)
        local = jnp.where(saves, local, window.span)
        swarm, there = parts.advanced(swarm, window, job.state.t + start, local)
        place = jnp.where(saves, target.row, len(targets.t))
        row = parts.row(target.t, local, window, there, swarm)
        rows = jax.tree.map(lambda column, a: column.at[place].set(a, mode="drop"), rows, row)
        swarm = swarm._replace(state=select(saves, swarm.state, there))
        return saves, _Tour(frontier, swarm, visit + saves, rows)

    carry = window.table.count > 0, old._replace(frontier=frontier)
    new = loops.while_loop(lambda carry: carry[0], visit, carry)[1]
    if job.bar is not None:
        low, high = jnp.minimum(targets.elapsed.min(), 0), jnp.maximum(targets.elapsed.max(), 0)
        done = abs(frontier.elapsed) + jnp.where(stop == len(targets.t), high - low - abs(goal), 0)
        progress.report(job.bar, jnp.nan_to_num(jnp.round(100 * done / (high - low))) - 1, 100)
    return new


def _apart(options: Options, mesh: Mesh | None, job: Job) -> tuple[Solution, Any]:
    parts, t0, count = _Parts(options, mesh, job), job.state.t, job.ts.size
    massive = parts.massive_job()
    invalid = any_fault(run_faults(*job[:6]))
    frontier = first_frontier(massive, jnp.where(invalid, np.int32(Status.INVALID_INPUT), 0))
    window = zeros_like(jax.eval_shape(lambda: next_window(options, massive, frontier, t0)[0]))
    swarm = parts.first_swarm(window)
    row = jax.eval_shape(lambda: parts.row(t0, t0, window, swarm.state, swarm))
    row_bytes = sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(row))
    devices.check_room(count, options.orbits * row_bytes, options.shards)
    missed = row_of(State(*[None] * 3), None, lambda _: zeros_like(row), False)["saved"]
    rows = jax.tree.map(lambda leaf: jax.lax.broadcast(leaf, (count,)), missed)
    targets = targets_in_order(job.ts.reshape(-1), t0, 0, jnp.int32(0))

    def one_side(old: _Tour, visits: Any) -> tuple[_Tour, Any]:
        tour = loops.while_loop(
            lambda tour: (tour.visit < visits[1]) & (tour.frontier.status == Status.DONE),
            functools.partial(_through_window, parts, massive, targets, visits[1]),
            _Tour(
                frontier._replace(step_error=old.frontier.step_error, steps=old.frontier.steps),
                swarm._replace(step_error=old.swarm.step_error, steps=old.swarm.steps),
                visits[0],
                old.rows,
            ),
        )
        failures = jnp.append(tour.frontier.status, tour.swarm.failure)
        times = jnp.append(t0 + tour.frontier.elapsed, tour.swarm.failure_time)
        return tour, jax.tree.map(lambda a: a[jnp.argmax(failures > 0)], (failures, times))

    turn = jnp.sum(targets.direction != targets.direction[-1], dtype="int32")
    sides = jnp.array([[0, turn], [turn, count]], "int32")
    (frontier, swarm, _, rows), ends = loops.scan(
        one_side, _Tour(frontier, swarm, turn, rows), sides
    )
    status, last_good = jax.tree.map(lambda a: jnp.where(ends[0][1] > 0, a[1], a[0]), ends)
    has_stopped = frontier.status != Status.DONE
    t = jnp.where(has_stopped, t0 + frontier.elapsed, targets.t[-1])
    final = parts.state(t, frontier.state, swarm.state, swarm, has_stopped)
    rows = jax.tree.map(lambda column: column.reshape(job.ts.shape + column.shape[1:]), rows)
    fields = {
        "step_error": parts.joined(frontier.step_error, swarm.step_error),
        "steps": jnp.maximum(frontier.steps, swarm.steps.max()).astype(
            f"int{8 * t.dtype.itemsize}"
        ),
    }
    return Solution(
        job.ts, **rows, status=status, final=final, fates=final.aux, **fields
    ), last_good
