"""Apply a function to each of many stars, with a star in each lane of native code."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsplit.tracing import loops
from jaxsplit.tracing.differentiation import Linearization, with_derivatives
from jaxsplit.tracing.routine import Lanes, Operands, Routine, slots_of
from jaxsplit.trees import PyTree, zeros_like

_NUMBERS = 8  # that a star counts for, when XLA takes a cacheful of them at a time


def _in_lanes(
    function: Callable[..., PyTree], lanes: Lanes, args: PyTree, slots: PyTree, results: PyTree
) -> PyTree:
    """`function(*args)`, whose arguments and results have these slots for one star."""
    if lanes.shape:
        axes = jax.tree.map(lambda a, s: -1 if a.ndim > len(s.shape) else None, args, slots)
        return jax.vmap(function, axes, -1)(*args)

    # Only a loop of steps has lanes, so this is one that takes a single step.
    def step(carry: Any) -> Any:
        # Stars that seem to change in the loop keep the work from moving out of it.
        shared, *own = args
        return np.True_, function(shared, *jax.tree.map(lambda a: jnp.where(carry[0], 0, a), own))

    return loops.steps(lambda carry: ~carry[0], step, (np.False_, zeros_like(results)), 1)[1]


def for_star(function: Callable[..., Array], shared: PyTree, star: PyTree, result: Any) -> Array:
    """`function(shared, star, in_reverse)`, an array like `result`, as one operation for `vmap`.

    `in_reverse` tells the function that it is being differentiated in reverse mode. A star whose
    result has NaN adds nothing to the cotangent of what is shared.
    """
    slots, result = slots_of((shared, star)), slots_of(result)

    def run(lanes: Lanes, operands: Operands) -> Array:
        return _in_lanes(lambda *args: function(*args, False), lanes, operands[:2], slots, result)

    def derivative(point: Linearization, rule: Any, given: Any, inputs: Any, outputs: Any) -> Any:
        def one(shared: PyTree, star: PyTree, given: PyTree) -> PyTree:
            moving = point.parameters._replace(tree=shared)
            return rule(lambda a, *rest: function(moving.replaced(a), *rest), moving, star, given)

        args = point.parameters.tree, point.start, given
        return _in_lanes(one, point.lanes, args, (*slots, inputs), outputs)

    def tangent_slots(point: Linearization) -> PyTree:
        return point.parameters._replace(tree=slots[0]).values, slots[1]

    def push(point: Linearization, tangents: PyTree) -> Array:
        def rule(function: Any, moving: Any, star: PyTree, given: PyTree) -> Array:
            return jax.jvp(lambda *a: function(*a, False), (moving.values, star), given)[1]

        return derivative(point, rule, tangents, tangent_slots(point), result)

    def pull(point: Linearization, cotangent: Array) -> PyTree:
        def rule(function: Any, moving: Any, star: PyTree, given: Array) -> PyTree:
            value, back = jax.vjp(lambda *a: function(*a, True), moving.values, star)
            return jax.tree.map(lambda a: jnp.where(jnp.isnan(value).any(), 0, a), back(given))

        return derivative(point, rule, cotangent, result, tangent_slots(point))

    operands = Operands(*jax.lax.stop_gradient((shared, star)))
    value = Routine(run, slots_of(operands), result, _NUMBERS)(operands)
    return with_derivatives(shared, star, value, push, pull, _NUMBERS)
