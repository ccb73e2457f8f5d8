"""Run any function as native code, in each of the three forms that such code has."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxsplit.backends.native.runtime import RUN
from jaxsplit.backends.scalar.views import is_small
from jaxsplit.tracing import loops
from jaxsplit.tracing.region import as_region
from jaxsplit.tracing.routine import Operands, Routine, slots_of
from jaxsplit.trees import zeros_like


def in_a_step(function):
    """`function`, computed within a loop of steps. Its results must be small."""

    def call(*args):
        results = jax.eval_shape(function, *args)

        def run(lanes, operands):
            def turn(carry):
                # Arguments that seem to change keep the work from moving out of the loop.
                def present(a):
                    return jnp.where(carry[0], jnp.zeros_like(a), a) if is_small(a.shape) else a

                return np.True_, function(*jax.tree.map(present, operands.shared))

            return loops.steps(lambda c: ~c[0], turn, (np.False_, zeros_like(results)), 1)[1]

        operands = Operands(args, None)
        return Routine(run, slots_of(operands), slots_of(results), 1)(operands)

    return call


def is_native(function, *args):
    text = jax.jit(function).lower(*args).as_text()
    return RUN in text and "stablehlo.while" not in text


def natively(function, *args):
    lowered = jax.jit(function).lower(*args)
    assert RUN in lowered.as_text() and "stablehlo.while" not in lowered.as_text()
    return jax.tree.map(np.asarray, lowered.compile()(*args))


def in_lanes(function, *batches):
    """With a member of the batch in each lane."""
    return natively(jax.vmap(in_a_step(function)), *batches)


def outside_steps(function, *batches):
    """One member at a time, as the start of a run is."""
    return natively(jax.vmap(lambda *args: as_region(function, *args)), *batches)


def packed(function, *batches):
    """Each by a call of its own, whose vectors hold neighbouring entries."""
    members = [jax.tree.map(lambda a, i=i: a[i], batches) for i in range(len(batches[0]))]
    assert is_native(in_a_step(function), *members[0])
    call = jax.jit(in_a_step(function))
    return jax.tree.map(lambda *rows: np.stack(rows), *(call(*member) for member in members))


def by_xla(function, *batches):
    members = [jax.tree.map(lambda a, i=i: a[i], batches) for i in range(len(batches[0]))]
    call = jax.jit(function)
    return jax.tree.map(lambda *rows: np.stack(rows), *(call(*member) for member in members))
