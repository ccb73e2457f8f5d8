"""Leapfrog steps of a softened Plummer sphere, beside REBOUND's direct sum."""

import warnings
from functools import partial

import jax
import numpy as np
import rebound

import jaxsplit as js
from benchmarks.harness import Bench, Ratio, Timing

SOFTENING = 0.01
DT = 1e-3
SIZES = [8192, 128, 512, 2048, 65536]
PAIRS_IN_A_RUN = 3e8


def plummer(count: int) -> js.State:
    random = np.random.default_rng(0)
    radius = (random.uniform(0, 0.999, (count, 1)) ** (-2 / 3) - 1) ** -0.5
    direction = random.normal(size=(count, 3))
    x = radius * direction / np.linalg.norm(direction, axis=1, keepdims=True)
    return js.State(x, random.normal(size=(count, 3)) * (36 * (1 + radius**2)) ** -0.25)


def simulation(start: js.State) -> rebound.Simulation:
    peer = rebound.Simulation()
    peer.integrator, peer.softening, peer.dt = "leapfrog", SOFTENING, DT
    for _ in start.x:
        peer.add(m=1 / len(start.x))
    peer.set_serialized_particle_data(xyz=start.x, vxvyvz=start.v)
    return peer


def force_error(system: object, start: js.State) -> float:
    """From rest, one leapfrog step changes each velocity by exactly dt times the force."""
    rest = js.State(start.x, np.zeros_like(start.v))
    peer, wanted = simulation(rest), np.zeros_like(start.v)
    peer.steps(1)
    peer.serialize_particle_data(vxvyvz=wanted)
    found = js.integrate(system, rest, DT, steps=1, method="r2", check=False).v
    return (np.linalg.norm(found - wanted, axis=1) / np.linalg.norm(wanted, axis=1)).max()


def compare(bench: Bench, count: int) -> tuple[Timing, float, int]:
    """Our timing, our seconds for each pair, and our temporary bytes."""
    start, system = plummer(count), js.nbody(np.full(count, 1 / count), softening=SOFTENING)
    steps, peer = max(1, round(PAIRS_IN_A_RUN / count**2)), simulation(start)

    def advance(steps: int, start: js.State = start, check: bool = False) -> jax.Array:
        return js.integrate(system, start, steps * DT, steps=steps, method="r2", check=check).x

    def error(_: object) -> float:
        return force_error(system, start)

    ours = bench.contender(f"jaxsplit, N = {count:,}", [steps], advance, error, 1e-12)
    if count <= 8192:
        name, call = f"with the watch, N = {count:,}", partial(advance, check=True)
        watched = bench.contender(name, [steps], call, lambda _: ours.error, 1e-12)
        name = f"REBOUND, N = {count:,}"
        theirs = bench.contender(name, [steps], peer.steps, lambda _: 0, 0, compile_seconds=0)
    bench.take_turns()
    if count <= 8192:
        # REBOUND's wheel uses one core, so on two we must be twice as far ahead.
        bench.faster(ours, theirs, 4 * bench.cores if count == 8192 else 2.7)
        bench.faster(watched, theirs, 1)
    memory = jax.jit(advance).lower(steps, start).compile().memory_analysis()
    return ours, ours.seconds / steps / count**2, memory.temp_size_in_bytes


def run(bench: Bench) -> None:
    warnings.filterwarnings("ignore", "the fixed step is too long")  # for some close pairs
    results = {count: compare(bench, count) for count in SIZES}
    (ours, pair, memory), (_, large_pair, large_memory) = results[8192], results[65536]
    growth = {"time": 2 + np.log(large_pair / pair) / np.log(8)}
    growth["memory"] = np.log(large_memory / memory) / np.log(8)
    for (what, power), target in zip(growth.items(), (2.1, 1.1), strict=True):
        bench.ratios.append(Ratio(f"{what} grows as N to the power", power, target, at_most=True))
    bench.compiles_quickly(ours)
