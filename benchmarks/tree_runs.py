"""How the tree grows with N and with cores, and what its gradient costs. There is no peer."""

import functools
from typing import Any

import jax
import numpy as np

import jaxsplit as js
from benchmarks.harness import Bench, Ratio, Timing
from benchmarks.tree import ACCURACY, MODELS, ours, rms_error

DT = 1e-9
GRADIENT_STEPS = 8


def kicks(x: jax.Array, steps: int) -> jax.Array:
    """Over a few short leapfrog steps from rest, each velocity's rate of change is the force."""
    system = js.nbody(np.full(len(x), 1 / len(x)), tree_tol=ACCURACY)
    run = js.integrate(system, js.State(x, 0 * x), steps * DT, steps=steps, method="r2")
    return run.v / (steps * DT)


def step(bench: Bench, model: str, count: int) -> Timing:
    x = MODELS[model](count)
    call, name = functools.partial(kicks, jax.device_put(x)), f"one step, {model}, {count:.0e}"
    return bench.contender(name, [1], call, rms_error(x), ACCURACY)


def gradient_in_runs(bench: Bench) -> float:
    stars = js.sample.plummer(10**5)

    def size(x: jax.Array, v: jax.Array) -> jax.Array:
        system = js.nbody(stars.masses, softening=0.02, tree_tol=ACCURACY)
        end = js.integrate(system, js.State(x, v), 0.1, steps=GRADIENT_STEPS, method="r2")
        return jax.numpy.log1p(end.x**2).mean()

    def timing(name: str, function: Any) -> Timing:
        def call(_: int) -> Any:
            return function(stars.state.x, stars.state.v)

        return bench.contender(name, [GRADIENT_STEPS], call, lambda _: 0, 0)

    forward = timing("a run", jax.jit(size))
    backward = timing("its gradient", jax.jit(jax.value_and_grad(size, (0, 1))))
    bench.take_turns()
    return backward.seconds / forward.seconds


def second_core(bench: Bench) -> None:
    """One device and two take turns, as a shared machine's speed drifts by more than the gain."""
    for count in (10**6, 10**5):
        x = np.asarray(MODELS["Plummer"](count))
        error, call = rms_error(x), functools.partial(kicks, x)
        one, two = (
            bench.contender(f"one step, {name}, {count:.0e}", [1], function, error, ACCURACY)
            for name, function in {"one core": functools.partial(on_one, call), "two": call}.items()
        )
        bench.take_turns()
        bench.faster(two, one, 1.5)


def on_one(call: Any, steps: int) -> jax.Array:
    with jax.default_device(jax.devices()[0]):
        return call(steps)


def run(bench: Bench) -> None:
    if bench.cores > 1:
        return second_core(bench)
    pairs = {model: [step(bench, model, count) for count in (10**6, 10**5)] for model in MODELS}
    bench.take_turns()
    figures = [
        (f"{model}, ten times the bodies", large.seconds / small.seconds, 13)
        for model, (large, small) in pairs.items()
    ]
    x = jax.ShapeDtypeStruct((10**5, 3), "float64")
    plan = jax.jit(ours, static_argnums=1).lower(x, ACCURACY).compile().memory_analysis()
    held = plan.temp_size_in_bytes + plan.argument_size_in_bytes + plan.output_size_in_bytes
    figures.append(("bytes a body in one force evaluation", held / len(x), 400))
    figures.append(("a gradient, in forward runs", gradient_in_runs(bench), 4))
    bench.ratios += [Ratio(*figure, at_most=True) for figure in figures]
