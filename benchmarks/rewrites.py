"""What each pass over a user's force gains, against the same run with that pass left out."""

import contextlib
from typing import Any
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

import jaxsplit as js
from benchmarks.harness import Bench
from jaxsplit.tracing.passes import lanes, powers

ORBITS, STEPS, WORTH_KEEPING = 4096, 200, 1.1
# Each gives a circle of radius 1, and stands beside the pass that is meant for it.
FORCES = {
    "x / norm(x)**3": ("powers", lambda x: -x / jnp.linalg.norm(x) ** 3),
    "x / sum(x**2)**1.5": ("powers", lambda x: -x / jnp.sum(x**2) ** 1.5),
    "x / a number": ("powers", lambda x: -x / (x @ x)),
    "a gradient": ("lanes", jax.grad(lambda x: (x[0] ** 2 + x[1] ** 2 + 2 * x[2] ** 2) ** -0.5)),
    "a matrix product": ("lanes", lambda x: -np.diag([1.0, 1.0, 2.0]) @ x),
}


def without(name: str) -> Any:
    """A context in which a force is compiled without one of the passes."""
    if name == "powers":
        return mock.patch.object(powers, "_POWERS", frozenset())
    if name == "lanes":
        return mock.patch.multiple(lanes, _RULES={}, _ELEMENTWISE=frozenset())
    return contextlib.nullcontext()


def run(bench: Bench) -> None:
    angle = np.linspace(0, 2 * np.pi, ORBITS)
    x = np.stack([np.cos(angle), np.sin(angle), 0 * angle], axis=1)
    starts = js.State(x, np.cross([0.0, 0.0, 1.0], x))

    def error(end: Any) -> float:
        return np.abs(np.linalg.norm(end, axis=1) - 1).max()

    def timing(form: str, left_out: str) -> Any:
        def end(states: js.State) -> Any:
            system = js.newtonian(lambda t, x: FORCES[form][1](x))
            return js.integrate_batch(system, states, 20.0, steps=STEPS, check=False).x

        jax.clear_caches()
        with without(left_out):
            program = jax.jit(end).lower(starts).compile()
        name = f"{form}, without {left_out}" if left_out else form
        return bench.contender(name, [STEPS], lambda _: program(starts), error, 1e-9)

    pairs = [(timing(form, ""), timing(form, name)) for form, (name, _) in FORCES.items()]
    bench.take_turns()
    for ours, plain in pairs:
        bench.faster(ours, plain, WORTH_KEEPING)
