"""Kepler-51: 53 transits to 0.02 s, their Jacobian by 15 parameters, and the gradient of χ²."""

import functools
import multiprocessing
import os
from collections.abc import Callable
from importlib.metadata import distribution
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import rebound

import jaxsplit as js
from benchmarks.harness import Bench, Timing

ACCURACY = 0.02  # seconds
EPOCH, T_END, G = 155.0, 2950.0, js.orbits.G["au-day"]
DATA = distribution("jnkepler").locate_file("jnkepler/data")
_, OBSERVED, ERROR, _, PLANET = np.loadtxt(DATA / "kep51_ttv.txt").T
_FIT = np.genfromtxt(
    DATA / "kep51_dt1.0_start155.00_end2950.00_pdict.csv", delimiter=",", names=True
)
PARAMETERS = {name: _FIT[name] for name in ("mass", "period", "ecosw", "esinw", "tic")}
# jnkepler asks for this setting. It is given to its programs alone, as a user of ours sets nothing.
PEER_FLAGS = "--xla_backend_extra_options=xla_cpu_small_while_loop_byte_threshold=65536"
Model = Callable[[dict[str, Any]], jax.Array]


def planets(p: dict[str, Any]) -> tuple[jax.Array, js.State]:
    masses, shape = jnp.append(1.0, p["mass"]), {"ecosw": p["ecosw"], "esinw": p["esinw"]}
    return masses, js.orbits.from_transits(masses, p["period"], p["tic"], **shape, t=EPOCH, G=G)


def by_ias15() -> np.ndarray:
    simulation, times = rebound.Simulation(), np.empty_like(OBSERVED)
    simulation.G, simulation.t = G, EPOCH
    masses, start = jax.tree.map(np.asarray, planets(PARAMETERS))
    for m, (x, y, z), (vx, vy, vz) in zip(masses, start.x, start.v, strict=True):
        simulation.add(m=m, x=x, y=y, z=z, vx=vx, vy=vy, vz=vz)
    for i in np.argsort(OBSERVED):
        times[i] = OBSERVED[i]
        for _ in range(3):
            simulation.integrate(times[i])
            apart = simulation.particles[int(PLANET[i])] - simulation.particles[0]
            times[i] -= apart.x / apart.vx
    return times


def ours(system: Callable[..., Any], option: str, setting: float) -> Model:
    def times(p: dict[str, Any]) -> jax.Array:
        masses, start = planets(p)
        return js.transit_times(system(masses, G=G), start, PLANET, OBSERVED, **{option: setting})

    return times


def jnkepler(dt: float) -> Model:
    from jnkepler.jaxttv import JaxTTV

    each = [OBSERVED[k == PLANET] for k in (1, 2, 3)]
    model = JaxTTV(EPOCH, T_END, dt, each, PARAMETERS["period"], print_info=False)
    return lambda p: model.get_transit_times_obs(p | {"pmass": p["mass"]})[0]


def chi2(model: Model, p: dict[str, Any]) -> jax.Array:
    return jnp.sum(((model(p) - OBSERVED) / ERROR) ** 2)


def three_jobs(bench: Bench, name: str, model: Any, settings: list[float]) -> list[Timing]:
    """The derivatives are timed at the setting that gives the times to the accuracy."""
    exact, jitted = by_ias15(), functools.cache(lambda setting: jax.jit(model(setting)))
    times = bench.contender(
        f"{name}: times",
        settings,
        lambda setting: jitted(setting)(PARAMETERS),
        lambda times: 86400 * abs(times - exact).max(),
        ACCURACY,
    )
    setting = float(times.setting)
    jobs = {
        "Jacobian": jax.jit(jax.jacfwd(model(setting))),
        "gradient": jax.jit(jax.grad(functools.partial(chi2, model(setting)))),
    }
    derivatives = [
        bench.contender(
            f"{name}: {job}", [setting], lambda _, f=f: f(PARAMETERS), lambda _: times.error, 1
        )
        for job, f in jobs.items()
    ]
    bench.take_turns()
    return [times, *derivatives]


def time_jnkepler() -> list[Timing]:
    jax.config.update("jax_enable_x64", True)
    return three_jobs(Bench(1), "jnkepler", jnkepler, [1.5, 1.0, 0.7])


def run(bench: Bench) -> None:
    fixed, adaptive = (
        three_jobs(bench, f"jaxsplit, {option}", functools.partial(ours, system, option), settings)
        for system, option, settings in [
            (js.planetary, "dt", [10, 7, 5, 3]),
            (js.nbody, "tol", [5e-9, 2e-9, 1e-9, 5e-10, 2e-10, 1e-10]),
        ]
    )
    # XLA reads its flags once, so jnkepler gets those that it asks for in a process of its own.
    os.environ["XLA_FLAGS"] = PEER_FLAGS
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        peer = pool.apply(time_jnkepler)
    bench.timings += peer
    for timings in (fixed, adaptive):
        for own, other, target in zip(timings, peer, (1, 4, 1), strict=True):
            bench.faster(own, other, target)
