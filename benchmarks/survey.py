"""A stability map: 512 systems of five planets, of which one in eight lasts, beside WHFast."""

import functools
from typing import Any

import numpy as np
import rebound

import jaxsplit as js
from benchmarks.harness import Bench

SYSTEMS, STEPS, DT, CLOSEST = 512, 40_000, np.pi / 10, 0.01
MASSES = np.r_[1, np.full(5, 3e-6)]
HILL = 2e-6 ** (1 / 3) / 2


def starts() -> js.State:
    """Spaced by 12 mutual Hill radii, or by 3."""
    random, spacing = np.random.default_rng(1), np.where(np.arange(SYSTEMS) % 8, 3.0, 12.0)
    a = ((1 + spacing * HILL) / (1 - spacing * HILL))[:, None] ** np.arange(5)
    inc, anomaly = random.uniform(0, 1e-3, a.shape), random.uniform(0, 2 * np.pi, a.shape)
    return js.orbits.from_planets(MASSES, a, inc=inc, mean_anomaly=anomaly)


def with_jaxsplit(start: js.State, steps: int) -> Any:
    system = js.planetary(MASSES, min_distance=CLOSEST)
    return js.integrate_batch(system, start, steps * DT, dt=DT, method="r2", check=False).ok


def with_rebound(start: js.State, steps: int) -> np.ndarray:
    """WHFast without its safe mode, which joins the drifts of neighbouring steps."""
    lasts = np.ones(SYSTEMS, bool)
    for i, (x, v) in enumerate(zip(np.array(start.x), np.array(start.v), strict=True)):
        simulation = rebound.Simulation()
        for m in MASSES:
            simulation.add(m=m)
        simulation.set_serialized_particle_data(xyz=x, vxvyvz=v)
        simulation.integrator = "whfast"
        simulation.integrator.safe_mode = 0
        simulation.dt, simulation.exit_min_distance = DT, CLOSEST
        try:
            simulation.integrate(steps * DT, exact_finish_time=0)
        except rebound.Encounter:
            lasts[i] = False
    return lasts


def run(bench: Bench) -> None:
    start = starts()
    wanted = with_rebound(start, STEPS)

    def contender(name: str, call: Any, **options: Any) -> Any:
        def differences(lasts: Any) -> float:
            return float(np.sum(lasts != wanted))

        call = functools.partial(call, start)
        return bench.contender(name, [STEPS], call, differences, 0.5, **options)

    ours = contender("jaxsplit", with_jaxsplit)
    peer = contender("WHFast", with_rebound, compile_seconds=0.0)
    bench.take_turns()
    bench.faster(ours, peer, 3)
