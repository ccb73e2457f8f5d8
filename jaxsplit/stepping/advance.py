"""Walking a leg, as one operation that JAX can batch and differentiate in both modes."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp

from jaxsplit.stepping.leg import Arrival, Leg, walk, walk_tangents
from jaxsplit.stepping.sweeps import Sweep, Trip, unless_unused
from jaxsplit.systems.system import Phase
from jaxsplit.tracing.kernel import Kernel, Slot
from jaxsplit.tracing.lanes import with_lanes
from jaxsplit.tracing.loops import varying


def advance(leg: Leg, phase: Phase, status: Any, sweep: Sweep) -> Arrival:
    """Walk `leg` from `phase`. Reverse-mode derivatives will use `sweep`."""
    numbers, leg_structure = jax.tree.flatten(leg)
    variables, phase_structure = jax.tree.flatten(phase)
    # Operands are the leg's numbers, the phase and the status; results are an Arrival.
    n, m = len(numbers), len(variables)
    phase_slots = tuple(map(Slot.like, variables))
    operands = (*(Slot.like(a, shared=True) for a in numbers), *phase_slots, Slot.like(status))
    results = (*phase_slots, Slot.like(status), Slot.like(leg.count))
    size = max(1, sum(map(jnp.size, variables)))

    def forward(on_cpu: bool, *values: Any) -> list[Any]:
        leg, phase = leg_structure.unflatten(values[:n]), phase_structure.unflatten(values[n:-1])
        return jax.tree.leaves(walk(on_cpu, leg, phase, values[-1]))

    def derivative(moving: tuple[int, ...]) -> Kernel:
        fixed = operands + results
        tangent_slots = tuple(Slot(operands[i].shape, operands[i].dtype) for i in moving)
        moving_numbers = [i for i in moving if i < n]

        def trip(on_cpu: bool, values: Sequence[Any]) -> Trip:
            def build(parameters: list[Any]) -> Leg:
                changes = dict(zip(moving_numbers, parameters, strict=True))
                return leg_structure.unflatten(changes.get(i, values[i]) for i in range(n))

            taken = values[len(fixed) - 1]
            parameters = [
                with_lanes(values[i], fixed[i].shape, taken.shape) for i in moving_numbers
            ]
            start = phase_structure.unflatten(values[n : n + m])
            end = phase_structure.unflatten(values[len(operands) : len(operands) + m])
            return Trip(on_cpu, build, parameters, start, end, taken)

        def push(on_cpu: bool, *values: Any) -> list[Any]:
            _, build, parameters, start, _, taken = trip(on_cpu, values)
            dots = dict(zip(moving, values[len(fixed) :], strict=True))
            d_phase = [dots.get(i, jnp.zeros_like(values[i])) for i in range(n, n + m)]
            tangent = [dots[i] for i in moving_numbers], phase_structure.unflatten(d_phase)
            point = parameters, start
            return jax.tree.leaves(walk_tangents(on_cpu, build, point, varying(tangent), taken))

        def pull(on_cpu: bool, *values: Any) -> list[Any]:
            kept = trip(on_cpu, values)
            nothing_yet = [jnp.zeros_like(parameter) for parameter in kept.parameters]
            incoming = phase_structure.unflatten(values[len(fixed) :])
            ct = unless_unused(kept, incoming, sweep(kept, (nothing_yet, incoming)))
            by_phase = jax.tree.leaves(ct[1])
            return [*ct[0], *(by_phase[i - n] for i in moving if i >= n)]

        def pushing() -> Kernel:
            slots = fixed + tangent_slots
            return Kernel(push, slots, phase_slots, 2 * size, None, len(moving), pulling)

        def pulling() -> Kernel:
            return Kernel(pull, fixed + phase_slots, tangent_slots, 2 * size, None, m, pushing)

        return pushing()

    *end, status, taken = Kernel(forward, operands, results, size, derivative)(
        *numbers, *variables, status
    )
    return Arrival(phase_structure.unflatten(end), status, taken)
