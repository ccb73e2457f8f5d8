"""The step rule that meets a tolerance, and the segment that differentiates its runs.

The steps depend on the start alone, and on no target, so saving or stopping changes none of them.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxsplit.state import Status
from jaxsplit.stepping.error_estimates import ErrorEstimator, Estimate, power
from jaxsplit.stepping.rule import Estimator, Node, Proposal, Review, StepRule, Target, Trial
from jaxsplit.stepping.segments import Entry, Segment
from jaxsplit.stepping.stepper import Stepper, Tick
from jaxsplit.systems.system import Phase
from jaxsplit.tracing.differentiation import Moving, mixture
from jaxsplit.tracing.flow import Flow
from jaxsplit.tracing.loops import computed_once
from jaxsplit.tracing.passes.lanes import with_lanes
from jaxsplit.trees import exportable, pytree, select, static

MOST_STEPS = 1e10
_AIM = 1 / 24  # of the allowed error, which leaves room for the next step to be harder
_FIRST_TRIALS = 16
_WINDOW = 4096  # trials between two looks at the pace of the run
_MOST_STIFF_STEPS = 1e6
_TANGENT_ALLOWANCE = 4  # a tangent has higher harmonics than its orbit


@exportable
class Memory(NamedTuple):
    """The clock of a run with a tolerance, and what its controller knows."""

    elapsed: Any
    lost: Any  # what rounding has dropped from `elapsed`
    h: Any  # the length to try next
    cut: Any  # a shorter length that ends on an event; `None` for a system that has none
    ideal: Any  # what the last whole step should have been; 0 before the first
    recent: Any  # a slowly fading maximum of the steps' lengths
    peaks: list[Any]
    trials: Any  # in this window
    stiff_trials: Any
    broken_trials: Any
    window_start: Any


@pytree
class Tolerance(StepRule):
    """Gustafsson's (1994) predictive controller. `dt` is the longest step.

    With an estimator that is no `ErrorEstimator`, steps are `dt` long unless an event cuts one.
    The approach is whether a side step from the present node has failed.
    """

    t0: Any
    dt: Any
    estimator: Estimator
    fraction_allowed: Flow | None  # see `System.fraction_allowed`
    resolution: Flow | None  # (t, phase, new t, new phase) -> how much too long, squared
    order: int = static()

    def first_memory(self) -> Memory:
        """That of a run which has taken no step. Its first trial is a mere guess."""
        zero, none = jnp.zeros_like(self.dt), jnp.zeros((), "int32")
        h, peaks = self.dt, []
        if isinstance(self.estimator, ErrorEstimator):
            h, peaks = jnp.minimum(self.dt, 1), self.estimator.judge.blank().peaks
        cut = self.fraction_allowed and zero + jnp.inf
        return Memory(zero, zero, h, cut, zero, zero, peaks, none, none, none, zero)

    def elapsed(self, node: Node) -> Any:
        return node.memory.elapsed

    def aim(self, node: Node, target: Target) -> Any:
        return np.False_

    def propose(self, node: Node, target: Target, approach: Any) -> Proposal:
        memory = node.memory
        rest, h = _rest(memory, target.elapsed), self.next_length(memory)
        is_side_step = (target.direction * rest < h) & ~approach
        h = jnp.where(is_side_step, rest, target.direction * h)
        return Proposal(
            Tick(self.t0 + memory.elapsed, jnp.zeros((), node.index.dtype), h), is_side_step
        )

    def next_length(self, memory: Memory) -> Any:
        """The length of the next whole step."""
        h = jnp.minimum(memory.h, self.dt)
        return h if memory.cut is None else jnp.minimum(h, memory.cut)

    def review(
        self, node: Node, target: Target, approach: Any, proposal: Proposal, trial: Trial
    ) -> Review:
        tick, side = proposal
        stands, accepted, status, memory = self.control(
            node.memory, tick, node.phase, trial, target.elapsed
        )
        # A whole step may stand where a shorter side step failed. The way back is then as good.
        arrives = side & (stands | (target.direction * tick.h <= 0))
        accepted &= ~side
        has_fault = (arrives | accepted) & (trial.status != Status.DONE)
        status = jnp.where(has_fault, trial.status, jnp.where(side, 0, status))
        memory = select(side, node.memory, memory)
        return Review(accepted, arrives, status, memory, (approach | side) & ~accepted & ~arrives)

    def control(
        self, old: Memory, tick: Tick, start: Phase, trial: Trial, goal: Any
    ) -> tuple[Any, Any, Any, Memory]:
        """Whether a trial is good enough; whether to take it; any failure; and the new memory."""
        h, precision = abs(tick.h), jnp.finfo(tick.h.dtype)
        estimate, is_first = trial.estimate, old.ideal == 0
        if not isinstance(estimate, Estimate):
            estimate = Estimate(None, 0 * h, np.True_, np.False_, [])
        estimate = computed_once(estimate)
        is_broken = (trial.status == Status.NON_FINITE) | jnp.isnan(estimate.ratio)
        ideal = h * power(estimate.ratio * (1 / _AIM), -1 / self.order)
        ideal = jnp.where(estimate.ratio == 0, 1e3 * h, ideal)
        is_good = estimate.ratio <= 1
        if self.resolution is not None:
            excess = self.resolution(tick.t0, start, tick.t0 + tick.h, trial.phase)
            resolved = jnp.maximum(0.7 * h * power(excess, -1 / 2), 0.007 * old.recent)
            is_good &= ~(excess > 1) | (h <= 0.01 * old.recent)
            ideal = jnp.fmin(ideal, resolved)
        ideal = jnp.where(is_broken, 0, ideal)
        shortest = jnp.maximum(precision.eps / 16 * abs(old.elapsed), precision.tiny**0.75)
        is_shortest = h <= shortest
        is_good = (is_good | (is_shortest & estimate.is_negligible)) & ~is_broken
        ideal, is_good = computed_once((ideal, is_good))

        # The first step is sought until it is the ideal one, so that the guess leaves no trace.
        is_settled = (abs(ideal - h) <= 1e-4 * h) | ((ideal > h) & (h >= self.dt))
        seeks = is_first & ~is_settled & (old.trials < _FIRST_TRIALS)
        stands, cut, is_cut = is_good, old.cut, np.False_
        if self.fraction_allowed is not None:
            fraction, is_cut = self.fraction_allowed(start, trial.phase, tick.h), h >= old.cut
            stands &= ~(fraction < 1) | is_shortest
            cut = jnp.where(is_good & ~stands, fraction * h, jnp.inf)
            seeks &= stands & ~is_cut & (fraction > 1)
            # A replay may meet an event a little later, so its segment had better not end on one.
            cut = jnp.where(is_good & stands & (fraction <= 1), old.h / 64, cut)
        accepted = computed_once(stands & ~seeks)

        trend = jnp.where(is_first | ~accepted, 1, jnp.clip(ideal / old.ideal, 0.6, 1))
        most = jnp.where(seeks, 30, jnp.where(estimate.ratio < 1e-6, 4, 1.5))
        following = jnp.clip(ideal * trend, jnp.where(is_first, 1e-3, 0.2) * h, most * h)
        # A step that an event has cut says little about how long the next may be.
        following = jnp.where(is_good & (is_cut | ~stands), old.h, jnp.maximum(following, shortest))
        step = tick.h + old.lost
        elapsed = old.elapsed + step
        taken = old._replace(
            elapsed=elapsed,
            lost=step - (elapsed - old.elapsed),
            ideal=jnp.where(is_cut, following, jnp.minimum(ideal, 4 * h)),
            recent=jnp.maximum(h, 0.9 * old.recent),
            peaks=estimate.peaks,
        )
        memory = select(accepted, taken, old)._replace(
            h=following,
            cut=cut,
            trials=old.trials + 1,
            stiff_trials=old.stiff_trials + (estimate.is_stiff | ~is_good),
            broken_trials=old.broken_trials + is_broken,
        )
        memory, status = self._paced(memory, goal)
        failure = jnp.where(is_broken, np.int32(Status.NON_FINITE), np.int32(Status.STEP_TOO_SMALL))
        return stands, accepted, jnp.where(is_shortest & ~is_good, failure, status), memory

    def _paced(self, memory: Memory, goal: Any) -> tuple[Memory, Any]:
        """At the end of each window, give up a run that would take too many steps to its goal."""
        is_due, progress = memory.trials >= _WINDOW, abs(memory.elapsed - memory.window_start)
        most = jnp.where(memory.stiff_trials > 0.9 * _WINDOW, _MOST_STIFF_STEPS, MOST_STEPS)
        is_slow = abs(goal - memory.elapsed) > progress * most.astype(progress.dtype) / _WINDOW
        is_slow &= is_due & (progress < self.dt * (_WINDOW / 2))
        # A stiff equation overflows now and then; next to a NaN, every few trials do.
        is_broken = memory.broken_trials > _WINDOW // 16
        cause = jnp.where(is_broken, np.int32(Status.NON_FINITE), np.int32(Status.STIFF))
        none = jnp.zeros((), "int32")
        anew = memory._replace(
            trials=none, stiff_trials=none, broken_trials=none, window_start=memory.elapsed
        )
        return select(is_due, anew, memory), jnp.where(is_slow, cause, 0)

    def segment(self, stepper: Stepper, start: Node, end: Node, target: Target) -> "AdaptiveSteps":
        h = _rest(start.memory, end.memory.elapsed) + end.memory.lost
        return self._from(stepper, start, lax.stop_gradient(h), abs(end.index - start.index))

    def side_segment(self, stepper: Stepper, node: Node, target: Target, h: Any) -> "AdaptiveSteps":
        h = _rest(node.memory, target.elapsed) if h is None else h
        return self._from(stepper, node, h, jnp.ones_like(node.index))

    def _from(self, stepper: Stepper, node: Node, h: Any, count: Any) -> "AdaptiveSteps":
        rule, memory = lax.stop_gradient((dataclasses.replace(self, resolution=None), node.memory))
        return AdaptiveSteps(stepper, self.t0 + memory.elapsed, h, count, rule, memory)


def _rest(memory: Memory, elapsed: Any) -> Any:
    return elapsed - memory.elapsed - memory.lost


class _Cursor(NamedTuple):
    memory: Memory
    probe: Phase
    probe_peaks: list[Any]
    status: Any
    is_finished: Any


@pytree
class AdaptiveSteps(Segment):
    """The span h from the time t0, in steps that meet the tolerance for a tangent too.

    The run's own steps would not do: at a rest point they grow without bound, while the tangent
    oscillates. The tangent that is watched, the probe, is a fixed mixture of all that move. So the
    steps are the same for every tangent, and forward and reverse mode are exact transposes.
    """

    stepper: Stepper
    t0: Any
    h: Any
    count: Any
    rule: Tolerance
    memory: Memory  # the run's, at t0

    @property
    def parts(self) -> int:
        return getattr(self.rule.estimator, "parts", 1)

    def tick(self, place: Any) -> Tick:
        offset, h, is_last = place
        # Only the last step's length moves with the span.
        h += jnp.where(is_last, self.h - lax.stop_gradient(self.h), 0)
        return Tick(self.t0 + offset, jnp.zeros((), self.count.dtype), h)

    def begin(self, phase: Phase, moving: tuple[int, ...], lanes: tuple[int, ...]) -> _Cursor:
        memory = self.memory._replace(ideal=jnp.maximum(self.memory.ideal, self.memory.h))
        peaks = [jnp.zeros_like(peak) for peak in memory.peaks]
        scalars = jax.tree.map(
            lambda a: with_lanes(a, (), lanes), (memory, peaks, jnp.int32(0), self.count == 0)
        )
        probe = jax.tree.map(lambda leaf: mixture(leaf, lanes, entrywise=False), phase)
        return lax.stop_gradient(_Cursor(scalars[0], probe, *scalars[1:]))

    def is_unfinished(self, cursor: _Cursor) -> Any:
        return ~cursor.is_finished & (cursor.status == Status.DONE)

    def has_failed(self, cursor: _Cursor) -> Any:
        return cursor.status != Status.DONE

    def blank_entry(self, cursor: _Cursor) -> Entry:
        return Entry(cursor.is_finished, (cursor.memory.h, cursor.memory.h, cursor.is_finished))

    def turn(
        self, cursor: _Cursor, phase: Phase, moving: tuple[int, ...]
    ) -> tuple[_Cursor, Phase, Entry]:
        still, old = lax.stop_gradient(self), cursor.memory
        offset = _rest(self.memory, old.elapsed) + old.lost
        rest, h = still.h - offset, self.rule.next_length(old)
        # The margin keeps the rounding of `rest` from calling for one more step.
        is_last = abs(rest) <= h * (1 + 1e-4)
        place = offset, jnp.where(is_last, rest, jnp.sign(rest) * h), is_last
        # A second derivative needs the phase's tangent, but none of what chooses the steps.
        end, *evidence = self._probed(self.tick(place), phase, cursor, moving)
        probe, estimate, probe_peaks = lax.stop_gradient(evidence)
        tick, (start, tried) = still.tick(place), lax.stop_gradient((phase, end))
        trial = Trial(tried, None, estimate, still.stepper.status(start, tried, tick.h))
        goal = old.elapsed + rest
        _, accepted, status, memory = self.rule.control(old, tick, start, trial, goal)

        is_active = self.is_unfinished(cursor)
        entry = Entry(is_active & accepted, place)
        probed = select(
            entry.is_step, (probe, probe_peaks, is_last), (*cursor[1:3], cursor.is_finished)
        )
        memory, status = select(is_active, (memory, status), (old, cursor.status))
        return (
            _Cursor(memory, probed[0], probed[1], status, probed[2]),
            select(entry.is_step, self.stepper.jumped(self.tick(place), end), phase),
            entry,
        )

    def _probed(
        self, tick: Tick, start: Phase, cursor: _Cursor, moving: tuple[int, ...]
    ) -> tuple[Phase, Phase, Estimate | None, list[Any]]:
        """A trial's end and probe, the worse of their estimates, and the probe's peaks."""
        estimator, memory = self.rule.estimator, cursor.memory
        if not isinstance(estimator, ErrorEstimator):
            return self.stepper.step(tick, start), cursor.probe, None, []
        count = len(jax.tree.leaves(self.stepper))
        parameters = Moving(self.stepper, tuple(place for place in moving if place < count))
        lanes = cursor.status.shape
        (end, evidence), (probe, d_evidence) = jax.jvp(
            lambda values, phase: estimator.attempt(parameters.replaced(values), tick, phase),
            (parameters.values, start),
            ([mixture(value, lanes, entrywise=True) for value in parameters.values], cursor.probe),
        )
        own = estimator.judge(tick.t0, tick.h, start, end, evidence, memory.recent, memory.peaks)
        other = estimator.judge(
            tick.t0, tick.h, cursor.probe, probe, d_evidence, memory.recent, cursor.probe_peaks
        )
        # A probe that has overflowed says nothing.
        ratio = jnp.where(other.ratio < jnp.inf, other.ratio / _TANGENT_ALLOWANCE, 0)
        worse = own._replace(
            ratio=jnp.maximum(own.ratio, ratio), is_stiff=own.is_stiff & other.is_stiff
        )
        return end, probe, worse, other.peaks
