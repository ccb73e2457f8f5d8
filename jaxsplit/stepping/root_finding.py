"""A side step whose length is solved for: it ends where a function of the state is zero."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsplit.state import Status
from jaxsplit.stepping.derivatives.adjoints import Adjoint, differentiable
from jaxsplit.stepping.segments import Segment
from jaxsplit.systems.system import Phase
from jaxsplit.tracing import loops
from jaxsplit.tracing.compiling import own_settings
from jaxsplit.tracing.flow import Flow
from jaxsplit.tracing.kernel import Kernel, Lanes, Operands, slots_of
from jaxsplit.trees import select, size_of, zeros_like

_SECANT_TRIES = 12  # a simple zero needs about six; after these, bisection finishes the search


class Bracket(NamedTuple):
    """Fractions of a step that enclose a zero, and the last trial that did not fail."""

    tries: Any
    trial: Any  # the fraction to try next
    low: Any  # up to here the function keeps its first sign
    high: Any  # by here it has changed sign, or the step fails
    status_at_high: Any
    first: Any  # the function's value at the start of the step
    fraction: Any
    value: Any
    converged: Any


def whole_step(first: Any, tolerance: Any) -> Bracket:
    """The bracket before any trial, for a function whose value at the start is `first`."""
    zero, one, none = jnp.zeros_like(first), jnp.ones_like(first), jnp.zeros_like(first, "int32")
    trial = jnp.where(abs(first) <= tolerance, zero, one)
    return Bracket(none, trial, zero, one, none, first, zero, first, none > 0)


def narrowed(old: Bracket, value: Any, status: Any, tolerance: Any) -> Bracket:
    """The bracket after its trial, by the secant method with bisection as a safeguard."""
    here, good = old.trial, status == Status.DONE
    short = good & (jnp.sign(value) == jnp.sign(old.first))
    low, high = jnp.where(short, here, old.low), jnp.where(short, old.high, here)
    by_secant, move = old.tries < _SECANT_TRIES, here - old.fraction
    secant = here - value * move / (value - old.value)
    usable = by_secant & good & (secant >= low) & (secant <= high)
    # The secant converges faster than linearly, so a move this small was the last one needed.
    # A steep function causes small moves too, but those bring its value no nearer to zero.
    is_small = abs(move) <= jnp.finfo(value.dtype).eps ** 0.7
    settled = by_secant & is_small & (abs(value) <= abs(old.first) / 2)
    return Bracket(
        tries=old.tries + 1,
        trial=jnp.where(usable, secant, (low + high) / 2),
        low=low,
        high=high,
        status_at_high=jnp.where(short, old.status_at_high, status),
        first=old.first,
        fraction=jnp.where(good, here, old.fraction),
        value=jnp.where(good, value, old.value),
        converged=good & (settled | (abs(value) <= tolerance)),
    )


def goes_on(bracket: Bracket) -> Any:
    """Whether another trial is needed."""
    return ~bracket.converged & (bracket.high - bracket.low > jnp.finfo(bracket.low.dtype).eps)


def has_found(bracket: Bracket) -> Any:
    """Whether a finished search has ended on a zero."""
    return bracket.converged | ((bracket.status_at_high == Status.DONE) & (bracket.low < 1))


class Root(NamedTuple):
    """The end of a search. Short of a zero it is just before a failure, or the step's end."""

    fraction: Any
    phase: Phase
    status: Any
    found: Any


def find_root(step: Segment, function: Flow, phase: Phase, status: Any) -> Root:
    """Go along the side step `step` until `function(t, phase)` is zero. It has no derivatives."""

    def search(lanes: Lanes, operands: Operands) -> Root:
        (step, function), (phase, status) = operands[:2]

        def is_active(carry: tuple[Bracket, Phase]) -> Any:
            return (status == Status.DONE) & goes_on(carry[0])

        def probe(carry: tuple[Bracket, Phase]) -> tuple[Bracket, Phase]:
            part = step.shortened(carry[0].trial)
            end = part.single_step(phase)
            value, outcome = function(part.end_time(), end), part.status(phase, end)
            unreadable = (outcome == Status.DONE) & jnp.isnan(value)
            outcome = jnp.where(unreadable, np.int32(Status.NON_FINITE), outcome)
            end = select(outcome == Status.DONE, end, carry[1])
            return select(is_active(carry), (narrowed(carry[0], value, outcome, 0), end), carry)

        start = whole_step(function(step.shortened(0).end_time(), phase), 0), phase
        block = 1 if lanes.on_cpu else 8
        last, end = loops.steps(lambda carry: is_active(carry).any(), probe, start, block)
        found = (status == Status.DONE) & has_found(last)
        status = jnp.where(found | (status != Status.DONE), status, last.status_at_high)
        return Root(last.fraction, end, status, found)

    operands = jax.lax.stop_gradient(Operands((step, function), (phase, status)))
    results = slots_of(Root(step.h, phase, status, status == Status.DONE))
    return Kernel(search, slots_of(operands), results, size_of(phase))(operands)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def at_root(adjoint: Adjoint, step: Segment, function: Flow, phase: Phase, root: Root) -> Root:
    """`root`, with the derivatives that keep `function` at zero there."""
    return root


@at_root.defjvp
@own_settings()
def _at_root_jvp(adjoint: Adjoint, primals: Any, tangents: Any) -> tuple[Root, Root]:
    root, inputs = at_root(adjoint, *primals), primals[:3]

    def moved(inputs: Any, fraction: Any) -> tuple[Any, Phase]:
        step, function, phase = inputs
        part = step.shortened(fraction)
        end = differentiable(part, phase, root.phase, adjoint)
        return function(part.end_time(), end), end

    miss, by_inputs = jax.jvp(lambda a: moved(a, root.fraction), (inputs,), (tangents[:3],))[1]
    one = jnp.ones_like(root.fraction)
    slope, by_fraction = jax.jvp(lambda f: moved(inputs, f), (root.fraction,), (one,))[1]
    follows = (root.status == Status.DONE) & (slope != 0)
    d_fraction = miss * jnp.where(follows, -1 / jnp.where(follows, slope, 1), 0)
    by_fraction = select(follows, by_fraction, zeros_like(by_fraction))
    d_phase = jax.tree.map(lambda a, b: a + b * d_fraction, by_inputs, by_fraction)
    nothing = jax.custom_derivatives.zero_from_primal((root.status, root.found))
    return root, Root(d_fraction, d_phase, *nothing)
