"""A leg is a run of equal steps. This file walks one forward, with or without tangents.

Every array here may have lanes as its last axis. Lanes that have arrived or failed are held still
while the others go on, so all lanes share one step counter, and one clock if they share a grid.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxsplit.state import Status
from jaxsplit.stepping.stepper import Stepper, Tick
from jaxsplit.systems.system import Phase
from jaxsplit.tracing import loops
from jaxsplit.tracing.flow import Flow
from jaxsplit.trees import PyTree, pytree, select

_STAGES_IN_A_BLOCK = 64


@pytree
class Leg:
    """`count` steps of length `h` on the grid t0 + index · h, from the index `first`.

    It ends early, before the first step for which `stop(i, (t, phase), (t, new phase))` is true.
    """

    stepper: Stepper
    t0: Any
    h: Any
    first: Any
    count: Any
    stop: Flow | None = None

    def tick(self, i: Any) -> Tick:
        """The leg's step number i."""
        return Tick(self.t0, self.first + i, self.h)

    def step(self, i: Any, phase: Phase) -> Phase:
        """The phase after step number i."""
        return self.stepper.step(self.tick(i), phase)

    def time(self, i: Any) -> Any:
        """The time that flows are given at the start of step number i."""
        return self.stepper.clock(self.tick(i), 0).real

    def side_step(self, i: Any, h: Any) -> "Leg":
        """The leg of one step of length h, from where step number i starts."""
        one = jnp.ones_like(self.count)
        return Leg(self.stepper, self.time(i), h, jnp.zeros_like(one), one)

    def until(self, stop: Callable[..., Any], phase: Phase) -> "Leg":
        """This leg with no set count: it goes on until `stop`."""
        endless = jnp.full_like(self.count, jnp.iinfo(self.count.dtype).max)
        flow = Flow.of(stop, endless, (self.t0, phase), (self.t0, phase))
        return dataclasses.replace(self, count=endless, stop=flow)

    def block(self, on_cpu: bool) -> int:
        """How many steps one turn of the loop takes."""
        return 1 if on_cpu else max(1, _STAGES_IN_A_BLOCK // self.stepper.method.stages)


class Arrival(NamedTuple):
    """The last good phase of a leg, the `Status`, and the number of steps that led there."""

    phase: Phase
    status: Any
    taken: Any


Build = Callable[[PyTree], Leg]
"""Makes the leg from those of its numbers that are being differentiated."""


def walk(on_cpu: bool, leg: Leg, phase: Phase, status: Any) -> Arrival:
    """Take the leg's steps, for as long as the status stays `DONE`."""
    stepper, running = leg.stepper, status == Status.DONE
    # Steps of length zero cost nothing, yet count: they have a derivative by their length.
    taken = jnp.where(running & (leg.h == 0), leg.count, 0)
    active = running & (leg.h != 0) & (leg.count > 0)
    i, field = jnp.zeros((), taken.dtype), None
    if stepper.hands_on_field:
        field = loops.cond(
            active.any(),
            lambda: stepper.field(leg.time(i), phase),
            lambda: stepper.field.blank(status.shape),
        )

    def turn(carry: Any) -> Any:
        i, active, (phase, status, taken), field = carry
        if stepper.hands_on_field:
            new, field = stepper.step_with_field(leg.tick(i), phase, field)
        else:
            new = leg.step(i, phase)
        verdict = stepper.verdict(phase, new, leg.h)
        if leg.stop is not None:
            active &= ~leg.stop(i, (leg.time(i), phase), (leg.time(i + 1), new))
        good = active & (verdict == Status.DONE)
        status = jnp.where(active, verdict, status).astype(status.dtype)
        arrival = Arrival(select(good, new, phase), status, taken + good)
        return i + 1, good & (i + 1 < leg.count), arrival, field

    def left(carry: Any) -> Any:
        i, active = carry[:2]
        return active.any() if on_cpu else jnp.where(active, leg.count - i, 0).max(initial=0)

    carry = (i, active, Arrival(phase, status, taken), field)
    return loops.repeat(left, turn, carry, leg.block(on_cpu))[2]


def walk_tangents(
    on_cpu: bool, build: Build, point: tuple[PyTree, Phase], tangent: Any, taken: Any
) -> Phase:
    """The tangent of the phase after `taken` steps, given that of (parameters, start)."""
    (parameters, phase), (d_parameters, d_phase) = point, tangent

    def turn(carry: Any) -> Any:
        i, (phase, d_phase) = carry
        new = jax.jvp(
            lambda p, y: build(p).step(i, y), (parameters, phase), (d_parameters, d_phase)
        )
        return i + 1, select(i < taken, new, (phase, d_phase))

    last = taken.max(initial=0)
    carry = (jnp.zeros_like(last), (phase, d_phase))
    return loops.repeat(lambda c: last - c[0], turn, carry, build(parameters).block(on_cpu))[1][1]
