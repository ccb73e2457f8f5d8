"""The error of a step, for a run with a tolerance.

An error is compared with the change that the step makes, so over one turn of an orbit the errors
add up to the tolerance times the size of the orbit. Only changes of velocity and the bending of
the path enter, so neither the units nor a shifted or moving frame matter.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsplit.methods.null_rules import NullRule, null_rule
from jaxsplit.stepping.rule import Estimator, Node, Proposal, Trial
from jaxsplit.stepping.stepper import Stepper, Tick
from jaxsplit.systems.system import ErrorNorm, Phase
from jaxsplit.tracing import loops
from jaxsplit.tracing.flow import Flow
from jaxsplit.tracing.jaxprs import reads_first_input
from jaxsplit.trees import PyTree, all_true, minus, pytree, scaled, select, static

# An error in speed grows into one of phase, some tens of times as large in one turn.
_SHARE_OF_TOLERANCE = 0.5
_ROUNDINGS = 8  # an error below this many roundings may be nothing else
# Step doubling subtracts two results that were each rounded at every stage. That noise must lie
# under the small share of the allowed error that the controller aims at, or steps shrink for ever.
_ROUNDINGS_OF_DOUBLING = 8
_FORCE_ERRORS = 10  # the worst body's force error, over the rms


class Part(NamedTuple):
    """The sizes, for each body, of what one step did to one x or v."""

    error: Any
    change: Any
    bend: Any  # the second difference
    size: Any  # of the variable itself
    position_rounding: Any  # the velocity that would move x by its last digit in this step
    rounds: Any  # how much of the rounding of the variable itself the estimate takes in


class Estimate(NamedTuple):
    """A step's error, and what the controller needs beside it."""

    ratios: Any  # for each body, the error over what is allowed
    ratio: Any  # the largest of them
    is_negligible: Any  # beside the largest change so far, if not beside this step's
    is_stiff: Any  # the step is far shorter than the motion itself calls for
    peaks: list[Any]  # the largest change in one step so far, for each part


def norm_of(measure: ErrorNorm, tree: PyTree) -> jax.Array:
    """The size of an x or v. In float32, squares would soon leave the range."""
    leaves = jax.tree.leaves(tree)
    if jnp.finfo(leaves[0].dtype).bits == 64:
        return jnp.sqrt(measure.squares(tree))
    largest = functools.reduce(jnp.maximum, [abs(leaf).max(initial=1e-30) for leaf in leaves])
    return largest * jnp.sqrt(measure.squares(scaled(1 / largest, tree)))


def power(base: Any, exponent: float) -> jax.Array:
    """base ** exponent for a base from 0 up, to the few digits that choosing a step needs."""
    logarithm = jnp.log(jnp.clip(base, 1e-30, 1e30).astype("float32"))
    return jnp.exp(np.float32(exponent) * logarithm).astype(base.dtype)


def _hypot(a: Any, b: Any) -> jax.Array:
    return jnp.sqrt(a * a + b * b) if a.dtype == jnp.float64 else jnp.hypot(a, b)


def _judged(
    parts: list[Part], tol: Any, order: int, noise: tuple[float, Any], lag: Any, peaks: list[Any]
) -> Estimate:
    """Compare each part's error with the tolerance, and with what rounding alone would show.

    `noise` is the forces' own relative error, and the time's last digit over a recent step.
    `lag` is this step over that recent one: a jump in the force shrinks it, and noise does not.
    """
    precision = jnp.finfo(tol.dtype)
    least = max(float(precision.tiny) ** 0.5 * 1e4, 1e-300) if precision.bits == 64 else 1e-34
    ratios, negligible, stiff, new_peaks = [], [], [], []
    for part, peak in zip(parts, peaks, strict=True):
        scale = _hypot(part.change, part.bend) + least
        peak, angle = jnp.maximum(peak, part.change.max()), part.bend / scale
        rounding = _ROUNDINGS * precision.eps * (peak + part.size * part.rounds) + least
        rounding += part.position_rounding * (lag * angle) ** 2 + part.bend * noise[1]
        if noise[0]:
            rounding += noise[0] * (scale + scale.mean())
        allowed = _SHARE_OF_TOLERANCE * tol * scale + rounding
        ratios.append(part.error / allowed)
        negligible.append(part.error <= precision.eps**0.5 * (peak + part.size) + least)
        # A method of low order needs tiny steps for a tight tolerance, stiff or not.
        usual = power(tol, 1 / order)
        stiff.append((part.bend <= 0.01 * usual * scale + 30 * allowed) & (usual > 2e-4))
        new_peaks.append(peak)
    worst = functools.reduce(jnp.maximum, ratios)
    return Estimate(worst, worst.max(), all_true(negligible), all_true(stiff), new_peaks)


def _parts_by_null_rule(
    rule: NullRule, measure: ErrorNorm, h: Any, start: Phase, end: Phase, weighted: PyTree
) -> list[Part]:
    """The estimate is extrapolated to the method's order as far as the stages look smooth."""
    norm, rate = functools.partial(norm_of, measure), 1 / jnp.where(h == 0, jnp.inf, h)

    def second_difference(x0: Any, x1: Any, v0: Any, v1: Any) -> Any:
        return 12 * (x1 - x0) * rate - 6 * jnp.sign(h) ** 2 * (v0 + v1)

    residual = norm(weighted[1])
    bend = norm(jax.tree.map(second_difference, start.x, end.x, start.v, end.v))
    error = rule.constant * residual
    if rule.exponent:
        error *= power(jnp.where(residual < bend, residual / bend, 1), rule.exponent)
    rounding = jnp.finfo(h.dtype).eps * norm(start.x) * abs(rate)
    return [Part(error, norm(minus(end.v, start.v)), bend, norm(start.v), rounding, 0)]


def _parts_by_doubling(
    order: int, measure: ErrorNorm, h: Any, start: Phase, end: Phase, evidence: Any
) -> list[Part]:
    """Richardson's estimate, from one whole step beside two halves."""
    norm, (middle, whole, defects) = functools.partial(norm_of, measure), evidence
    divisor = min(2**order - 1, 8)  # the whole of it would hold only for smooth motion
    parts = []

    def part(values: tuple[PyTree, ...], defect: PyTree) -> Part:
        first, mid, last, other = values
        error = norm(minus(last, other)) / divisor
        error = error if defect is None else error + norm(defect) * abs(h) / 2
        bend = 4 * norm(minus(minus(last, mid), minus(mid, first)))
        return Part(error, norm(minus(last, first)), bend, norm(last), 0, _ROUNDINGS_OF_DOUBLING)

    phases = [measure.variables(phase) for phase in (start, middle, end, whole)]
    for i, pairs in enumerate(zip(*phases, strict=True)):
        xs, vs = zip(*pairs, strict=True)
        x_defect, v_defect = defects if i == 0 else (None, None)
        position = part(xs, x_defect)
        if vs[0] is None:
            parts.append(position)
            continue
        rounding = jnp.finfo(h.dtype).eps * position.size / jnp.where(h == 0, jnp.inf, abs(h))
        # How far x moves depends on the frame, and how much its path bends does not.
        parts.append(position._replace(change=position.bend, bend=0 * position.bend))
        parts.append(part(vs, v_defect)._replace(position_rounding=rounding))
    return parts


@pytree
class ErrorEstimator(Estimator):
    """By a null rule on the stage forces for x″ = f(t, x), and otherwise by step doubling.

    The null rule takes the force at both ends of the step too, or a jump near one would not show.
    """

    tol: Any
    judge: Flow  # (tick's t and h, start, end, evidence, recent step, peaks) -> Estimate
    weights: tuple[complex, ...] | None = static()

    @classmethod
    def of(
        cls, stepper: Stepper, measure: ErrorNorm, tol: Any, t: Any, phase: Phase
    ) -> "ErrorEstimator":
        """The estimator for phases like `phase`."""
        method, is_free = stepper.method, stepper.field_is_acceleration
        rule = null_rule(method, True, True) if is_free else None
        if rule is None:
            parts_of = functools.partial(_parts_by_doubling, method.order)
            evidence: Any = phase, phase, stepper.defect.blank() if stepper.defect else (None, None)
            count = sum(1 + (v is not None) for _, v in measure.variables(phase))
        else:
            parts_of = functools.partial(_parts_by_null_rule, rule)  # type: ignore[arg-type]
            evidence, count = (None, jax.tree.map(stepper.in_stage_type, phase.v)), 1
        # What the forces' own errors add to the estimate. No step is short enough to lessen it.
        roughness = _FORCE_ERRORS * measure.force_error
        if rule is not None:
            roughness *= rule.constant * min(roughness * 3, 1) ** rule.exponent
        reads_time = reads_first_input(
            lambda t, phase: stepper.step(Tick(t, jnp.int32(0), jnp.ones_like(t)), phase), t, phase
        )

        def judge(
            t: Any, h: Any, start: Any, end: Any, evidence: Any, recent: Any, peaks: Any
        ) -> Any:
            recent = jnp.maximum(recent, abs(h)) + jnp.finfo(h.dtype).tiny
            noise = (
                roughness,
                jnp.finfo(h.dtype).eps * abs(t) / recent if reads_time else 0,
            )
            parts = parts_of(measure, h, start, end, evidence)
            return _judged(parts, tol, method.order, noise, abs(h) / recent, peaks)

        flow = Flow.of(judge, t, t, phase, phase, evidence, t, [t] * count)
        return cls(tol, flow, rule and rule.weights)

    @property
    def parts(self) -> int:
        """Into how many steps of the method a step is divided."""
        return 2 if self.weights is None else 1

    def first(self, stepper: Stepper, t: Any, phase: Phase) -> tuple[None, jax.Array]:
        return None, self.judge.blank().ratios

    def attempt(self, stepper: Stepper, tick: Tick, phase: Phase) -> tuple[Phase, PyTree]:
        """The phase after a step, and the evidence of its error, which is linear in the phase."""
        if self.weights is not None:
            step = stepper.sampled_step(tick, phase, None, self.weights, with_ends=True)
            return step.phase, step.weighted

        # The whole step and then the two halves, through one compiled step.
        def one(last_three: Any, number: Any) -> tuple[Any, None]:
            _, second_last, last = last_three
            part = tick.part(jnp.maximum(number - 1, 0), jnp.minimum(number + 1, 2))
            return (second_last, last, stepper.step(part, select(number == 2, last, phase))), None

        whole, middle, end = loops.scan(one, (phase,) * 3, np.arange(3, dtype="int32"))[0]
        defects = stepper.defect(tick.t0 + tick.h, end) if stepper.defect else (None, None)
        return end, (middle, whole, defects)

    def step(self, stepper: Stepper, tick: Tick, node: Node) -> Trial:
        end, evidence = self.attempt(stepper, tick, node.phase)
        memory = node.memory
        estimate = self.judge(
            tick.t0, tick.h, node.phase, end, evidence, memory.recent, memory.peaks
        )
        return Trial(end, None, estimate)

    def recorded(self, largest: Any, trial: Trial, proposal: Proposal, counts: Any) -> Any:
        return jnp.where(counts, jnp.maximum(largest, trial.estimate.ratios), largest)

    def step_error(self, largest: Any, phase: Phase, dt: Any) -> Any:
        return _SHARE_OF_TOLERANCE * self.tol * largest
