"""512 systems of five planets, in 4,000 Wisdom–Holman steps, beside REBOUND's WHFast."""

import functools
from typing import Any

import numpy as np
import rebound

import jaxsplit as js
from benchmarks.harness import Bench

SYSTEMS, STEPS, DT = 512, 4000, 2 * np.pi / 20
MASSES = np.r_[1.0, np.full(5, 1e-5)]
# Both programs follow one map, so they differ only by rounding, which the motion magnifies.
ACCURACY = 1e-8


def starts() -> js.State:
    angles = np.random.default_rng(0).uniform(0, 2 * np.pi, (SYSTEMS, 5, 3))
    x, v = np.empty((2, SYSTEMS, len(MASSES), 3))
    for i, planets in enumerate(angles):
        simulation = rebound.Simulation()
        simulation.add(m=MASSES[0])
        for k, (node, peri, mean) in enumerate(planets):
            simulation.add(
                m=MASSES[k + 1], a=1.3**k, e=0.03, inc=0.02, Omega=node, omega=peri, M=mean
            )
        simulation.move_to_com()
        simulation.serialize_particle_data(xyz=x[i], vxvyvz=v[i])
    return js.State(x, v)


def with_jaxsplit(start: js.State, steps: int, check: bool) -> Any:
    system = js.planetary(MASSES)
    return js.integrate_batch(system, start, steps * DT, steps=steps, method="r2", check=check).x


def with_rebound(start: js.State, steps: int) -> np.ndarray:
    """WHFast without its safe mode, which joins the drifts of neighbouring steps."""
    ends = np.empty_like(start.x)
    for x, v, end in zip(start.x, start.v, ends, strict=True):
        simulation = rebound.Simulation()
        for m in MASSES:
            simulation.add(m=m)
        simulation.set_serialized_particle_data(xyz=x, vxvyvz=v)
        simulation.integrator = "whfast"
        simulation.integrator.safe_mode = 0
        simulation.dt = DT
        simulation.steps(steps)
        simulation.synchronize()
        simulation.serialize_particle_data(xyz=end)
    return ends


def run(bench: Bench) -> None:
    start = starts()
    wanted = with_rebound(start, STEPS)

    def error(x: Any) -> float:
        return np.abs(x - wanted).max()

    def contender(name: str, call: Any, **options: Any) -> Any:
        return bench.contender(name, [STEPS], call, error, ACCURACY, **options)

    ours, watched = (
        contender(name, functools.partial(with_jaxsplit, start, check=check))
        for name, check in [("jaxsplit", False), ("jaxsplit with the watch", True)]
    )
    peer = contender("WHFast", functools.partial(with_rebound, start), compile_seconds=0.0)
    bench.take_turns()
    bench.faster(ours, peer, 6)
    bench.faster(watched, peer, 1)
    bench.compiles_quickly(ours)
