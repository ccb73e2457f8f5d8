"""512 systems of 5, 3 and 8 planets, in 4,000 Wisdom–Holman steps, beside REBOUND's WHFast."""

import functools
from typing import Any

import numpy as np
import rebound

import jaxsplit as js
from benchmarks.harness import Bench, Timing

SYSTEMS, STEPS, DT = 512, 4000, 2 * np.pi / 20
# Both programs follow one map, so they differ only by rounding, which the motion magnifies.
ACCURACY = 1e-8


def masses_of(planets: int) -> np.ndarray:
    return np.r_[1.0, np.full(planets, 1e-5)]


def starts(count: int = 5) -> js.State:
    masses = masses_of(count)
    angles = np.random.default_rng(0).uniform(0, 2 * np.pi, (SYSTEMS, count, 3))
    x, v = np.empty((2, SYSTEMS, len(masses), 3))
    for i, planets in enumerate(angles):
        simulation = rebound.Simulation()
        simulation.add(m=masses[0])
        for k, (node, peri, mean) in enumerate(planets):
            simulation.add(
                m=masses[k + 1], a=1.3**k, e=0.03, inc=0.02, Omega=node, omega=peri, M=mean
            )
        simulation.move_to_com()
        simulation.serialize_particle_data(xyz=x[i], vxvyvz=v[i])
    return js.State(x, v)


def with_jaxsplit(start: js.State, steps: int, check: bool) -> Any:
    system = js.planetary(masses_of(start.x.shape[1] - 1))
    return js.integrate_batch(system, start, steps * DT, steps=steps, method="r2", check=check).x


def with_rebound(start: js.State, steps: int) -> np.ndarray:
    """WHFast without its safe mode, which joins the drifts of neighbouring steps."""
    ends = np.empty_like(start.x)
    for x, v, end in zip(start.x, start.v, ends, strict=True):
        simulation = rebound.Simulation()
        for m in masses_of(len(x) - 1):
            simulation.add(m=m)
        simulation.set_serialized_particle_data(xyz=x, vxvyvz=v)
        simulation.integrator = "whfast"
        simulation.integrator.safe_mode = 0
        simulation.dt = DT
        simulation.steps(steps)
        simulation.synchronize()
        simulation.serialize_particle_data(xyz=end)
    return ends


def compare(bench: Bench, count: int, check: bool) -> list[Timing]:
    """Our timings, with the watch too if `check`, and WHFast's last."""
    start = starts(count)
    wanted = with_rebound(start, STEPS)

    def contender(name: str, call: Any, **options: Any) -> Timing:
        def error(x: Any) -> float:
            return np.abs(x - wanted).max()

        return bench.contender(
            f"{name}, {count} planets", [STEPS], call, error, ACCURACY, **options
        )

    timings = [
        contender(name, functools.partial(with_jaxsplit, start, check=watches))
        for name, watches in [("jaxsplit", False), ("with the watch", True)][: 1 + check]
    ]
    timings.append(contender("WHFast", functools.partial(with_rebound, start), compile_seconds=0.0))
    bench.take_turns()
    return timings


def run(bench: Bench) -> None:
    ours, watched, peer = compare(bench, 5, check=True)
    bench.faster(ours, peer, 6)
    bench.faster(watched, peer, 1)
    bench.compiles_quickly(ours)
    for count in (3, 8):
        bench.faster(*compare(bench, count, check=False), 1)
