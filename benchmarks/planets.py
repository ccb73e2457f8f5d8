"""The outer solar system for 100,000 years, to a relative energy error of 1e-12, on one core.

Then three and nine bodies, at equal steps.
"""

from functools import partial
from typing import Any, NamedTuple

import heyoka
import numpy as np
import rebound

import jaxsplit as js
from benchmarks import harness
from benchmarks.harness import Bench, timed

ACCURACY = 1e-12
TIMES = np.linspace(0, 100_000 * 365.25, 101)
STEPS = [550.0, 500.0, 475.0, 450.0, 425.0, 400.0, 375.0, 350.0, 325.0, 300.0, 275.0, 250.0, 200.0]

# The Sun and Jupiter to Pluto on 1994-09-05, in au, days and solar masses, from Hairer, Lubich &
# Wanner, Geometric Numerical Integration, section I.2.
G = 0.000295912208286
MASSES = np.array(
    [
        1.00000597682,
        0.000954786104043,
        0.000285583733151,
        4.37273164546e-05,
        5.17759138449e-05,
        7.692307692307693e-09,
    ]
)
X = np.array(
    [
        [0.0, 0.0, 0.0],
        [-3.5023653, -3.8169847, -1.5507963],
        [9.0755314, -3.0458353, -1.6483708],
        [8.310142, -16.2901086, -7.2521278],
        [11.4707666, -25.7294829, -10.8169456],
        [-15.5387357, -25.2225594, -3.1902382],
    ]
)
V = np.array(
    [
        [0.0, 0.0, 0.0],
        [0.00565429, -0.0041249, -0.00190589],
        [0.00168318, 0.00483525, 0.00192462],
        [0.00354178, 0.00137102, 0.00055029],
        [0.0028893, 0.00114527, 0.00039677],
        [0.00276725, -0.00170702, -0.00136504],
    ]
)


def energy_error(rows: tuple[Any, Any]) -> float:
    """The largest relative change of energy over rows of x and v, the first being the start."""
    x, v = map(np.asarray, rows)
    i, j = np.triu_indices(len(MASSES), 1)
    potential = -G * MASSES[i] * MASSES[j] / np.linalg.norm(x[:, i] - x[:, j], axis=-1)
    energy = np.sum(v * v, axis=-1) @ MASSES / 2 + potential.sum(-1)
    return float(np.abs(energy / energy[0] - 1).max())


class Work(NamedTuple):
    masses: Any
    x: Any
    v: Any
    times: Any


OUTER = Work(MASSES, X, V, TIMES)


def with_jaxsplit(check: bool, dt: float, work: Work = OUTER) -> tuple[Any, Any]:
    system, start = js.planetary(work.masses, G=G), js.State(work.x, work.v)
    solution = js.integrate(system, start, work.times, dt=dt, check=check)
    return solution.x, solution.v


def with_rebound(dt: float, work: Work = OUTER) -> tuple[Any, Any]:
    """SABA(10,6,4), the same method as ours, joining the drifts of neighbouring steps."""
    simulation = rebound.Simulation()
    simulation.G = G
    for m, (x, y, z), (vx, vy, vz) in zip(*work[:3], strict=True):
        simulation.add(m=m, x=x, y=y, z=z, vx=vx, vy=vy, vz=vz)
    simulation.integrator = "saba"
    simulation.integrator.safe_mode = 0
    simulation.dt = dt
    xs, vs = np.empty((2, len(work.times), *work.x.shape))
    for t, x, v in zip(work.times, xs, vs, strict=True):
        simulation.integrate(t, exact_finish_time=0)
        simulation.serialize_particle_data(xyz=x, vxvyvz=v)
    return xs, vs


def time_heyoka(bench: Bench) -> Any:
    """Taylor's method at each tolerance, compiled outside the timing."""
    start = np.hstack([X, V]).ravel()
    equations = heyoka.model.nbody(len(MASSES), masses=MASSES, Gconst=G)
    integrators: dict[float, Any] = {}

    def tolerances() -> Any:
        for tol in [*harness.tolerances(1e-12), 5e-17, 2e-17, 1e-17]:
            integrators[tol] = build(tol)
            yield tol

    def build(tol: float) -> Any:
        return heyoka.taylor_adaptive(equations, start, tol=tol, fast_math=True)

    def call(tol: float) -> tuple[Any, Any]:
        integrator = integrators[tol]
        integrator.time, integrator.state[:] = 0.0, start
        rows = integrator.propagate_grid(TIMES)[-1].reshape(len(TIMES), -1, 6)
        return rows[..., :3], rows[..., 3:]

    seconds, _ = timed(lambda: build(1e-15))
    return bench.contender(
        "heyoka", tolerances(), call, energy_error, ACCURACY, compile_seconds=seconds
    )


def at_equal_steps(bench: Bench, masses: Any, x: Any, v: Any, dt: float) -> None:
    """Both follow one map for 65,536 steps, and so differ only by rounding."""
    work, name = Work(masses, x, v, np.array([0, 2**16 * dt])), f"{len(masses)} bodies"
    wanted = with_rebound(dt, work)[0]

    def contender(who: str, call: Any, **options: Any) -> Any:
        def error(rows: Any) -> float:
            return abs(rows[0] - wanted).max()

        call = partial(call, work=work)
        return bench.contender(f"{who}, {name}", [dt], call, error, 1e-6, **options)

    ours = contender("jaxsplit", partial(with_jaxsplit, False))
    peer = contender("REBOUND", with_rebound, compile_seconds=0.0)
    bench.take_turns()
    bench.faster(ours, peer, 1)


def run(bench: Bench) -> None:
    ours, watched = (
        bench.contender(name, STEPS, partial(with_jaxsplit, check), energy_error, ACCURACY)
        for name, check in [("jaxsplit", False), ("jaxsplit with the watch", True)]
    )
    saba = bench.contender(
        "REBOUND", STEPS, with_rebound, energy_error, ACCURACY, compile_seconds=0.0
    )
    taylor = time_heyoka(bench)
    bench.take_turns()
    bench.faster(ours, saba, 2.5)
    bench.faster(watched, saba, 1)
    bench.faster(ours, taylor, 1.5)
    bench.compiles_quickly(ours)
    at_equal_steps(bench, MASSES[:3], X[:3], V[:3], 256.0)
    sky = js.orbits.solar_system()
    at_equal_steps(bench, *(np.array(a[:9]) for a in (sky.masses, sky.state.x, sky.state.v)), 8.0)
