"""A side step whose length is solved for: it ends where a gauge of the state reads zero."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsplit.state import Status
from jaxsplit.stepping.advance import advance
from jaxsplit.stepping.leg import Leg
from jaxsplit.stepping.sweeps import single_step
from jaxsplit.systems.system import Phase
from jaxsplit.tracing import loops
from jaxsplit.tracing.flow import Flow
from jaxsplit.trees import select

_SECANT_TRIES = 12  # a simple zero needs about six; after these, bisection finishes the search


class _Search(NamedTuple):
    """A bracket of fractions of the step, and the last trial that did not fail."""

    tries: Any
    trial: Any  # the fraction to try next
    low: Any  # up to here the gauge keeps its first sign
    high: Any  # by here it has changed sign, or the step fails
    status_at_high: Any
    fraction: Any
    value: Any
    end: Phase
    converged: Any


def _probe(step: Leg, gauge: Flow, phase: Phase, status: Any, fraction: Any) -> Any:
    """The gauge and the phase after a fraction of the step, and the status."""
    part = dataclasses.replace(step, h=fraction * step.h)
    end, status, _ = advance(part, phase, status, single_step)
    value = gauge(part.time(1), end)
    unreadable = (status == Status.DONE) & jnp.isnan(value)
    return (value, end), jnp.where(unreadable, np.int32(Status.NON_FINITE), status)


@jax.custom_jvp
def land(
    step: Leg, gauge: Flow, phase: Phase, status: Any, tolerance: Any
) -> tuple[Any, tuple[Phase, Any, Any]]:
    """Go along `step` until `gauge(t, phase)` is within `tolerance` of zero, or the step fails.

    Returns the fraction taken; and the phase there, the status, and whether that is a zero. Short
    of a zero, it ends just before the failure, whose status it gives, or else takes the whole step.
    """
    first = gauge(step.time(0), phase)
    eps = jnp.finfo(first.dtype).eps

    def narrow(old: _Search) -> _Search:
        here = old.trial
        (value, end), verdict = _probe(step, gauge, phase, status, here)
        good = verdict == Status.DONE
        short = good & (jnp.sign(value) == jnp.sign(first))
        low, high = jnp.where(short, here, old.low), jnp.where(short, old.high, here)
        by_secant, move = old.tries < _SECANT_TRIES, here - old.fraction
        secant = here - value * move / (value - old.value)
        usable = by_secant & good & (secant >= low) & (secant <= high)
        # The secant converges faster than linearly, so a move this small was the last one needed.
        # A steep gauge causes small moves too, but those bring its value no nearer to zero.
        settled = by_secant & (abs(move) <= eps**0.7) & (abs(value) <= abs(first) / 2)
        return _Search(
            tries=old.tries + 1,
            trial=jnp.where(usable, secant, (low + high) / 2),
            low=low,
            high=high,
            status_at_high=jnp.where(short, old.status_at_high, verdict),
            fraction=jnp.where(good, here, old.fraction),
            value=jnp.where(good, value, old.value),
            end=select(good, end, old.end),
            converged=good & (settled | (abs(value) <= tolerance)),
        )

    def goes_on(search: _Search) -> Any:
        return (status == Status.DONE) & ~search.converged & (search.high - search.low > eps)

    zero, one = jnp.zeros_like(first), jnp.ones_like(first)
    trial = jnp.where(abs(first) <= tolerance, zero, one)
    start = _Search(jnp.int32(0), trial, zero, one, status, zero, first, phase, jnp.bool_(False))
    last = loops.while_loop(goes_on, narrow, start)
    found = last.converged | ((last.status_at_high == Status.DONE) & (last.low < 1))
    verdict = jnp.where(found, status, last.status_at_high)
    return last.fraction, (last.end, verdict, found)


@land.defjvp
def _land_jvp(primals: Any, tangents: Any) -> Any:
    """The gauge stays at zero, which gives the derivative of the fraction."""
    fraction, (end, status, found) = land(*primals)
    inputs = primals[:4]

    def moved(inputs: Any, fraction: Any) -> Any:
        step, gauge, phase, status = inputs
        return _probe(step, gauge, phase, status, fraction)[0]

    misses, by_inputs = jax.jvp(lambda a: moved(a, fraction), (inputs,), (tangents[:4],))[1]
    one = jnp.ones_like(fraction)
    slope, by_fraction = jax.jvp(lambda f: moved(inputs, f), (fraction,), (one,))[1]
    follows = (status == Status.DONE) & (slope != 0)
    d_fraction = misses * jnp.where(follows, -1 / jnp.where(follows, slope, 1), 0)
    d_end = jax.tree.map(lambda a, b: a + b * d_fraction, by_inputs, by_fraction)
    nothing = jax.custom_derivatives.zero_from_primal((status, found))
    return (fraction, (end, status, found)), (d_fraction, (d_end, *nothing))
