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
from benchmarks.harness import TOLERANCES, Bench, Timing

ACCURACY = 0.02  # seconds
SLOPE_ACCURACY = 1e-3  # relative, along one direction, against differences of IAS15's times
STEPS = [float(f"{2 ** (n / 2):.2g}") for n in range(9, -4, -1)]  # days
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


def by_ias15(p: dict[str, Any]) -> np.ndarray:
    simulation, times = rebound.Simulation(), np.empty_like(OBSERVED)
    simulation.G, simulation.t = G, EPOCH
    masses, start = jax.tree.map(np.asarray, planets(p))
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


def slopes_by_ias15() -> tuple[dict[str, np.ndarray], np.ndarray]:
    """A direction in which each kind of parameter matters, and the times' derivative along it."""
    random, sizes = np.random.default_rng(0), [1e-6, 1e-4, 1e-3, 1e-3, 1e-3]
    direction = {k: size * random.normal(size=3) for k, size in zip(PARAMETERS, sizes, strict=True)}
    ahead, behind = (
        by_ias15({k: a + h * direction[k] for k, a in PARAMETERS.items()}) for h in (0.01, -0.01)
    )
    return direction, (ahead - behind) / 0.02


def three_jobs(bench: Bench, name: str, model: Any, settings: list[float]) -> list[Timing]:
    """The derivatives are timed at the setting that gives the times to the accuracy."""
    exact, jitted = by_ias15(PARAMETERS), functools.cache(lambda setting: jax.jit(model(setting)))
    times = bench.contender(
        f"{name}: times",
        settings,
        lambda setting: jitted(setting)(PARAMETERS),
        lambda times: 86400 * abs(times - exact).max(),
        ACCURACY,
    )
    setting, (direction, slopes) = float(times.setting), slopes_by_ias15()
    terms = 2 * (exact - OBSERVED) / ERROR**2 * slopes

    def job(what: str, function: Any, wanted: Any, scale: float) -> Timing:
        def error(found: dict[str, Any]) -> float:
            return abs(sum(found[k] @ a for k, a in direction.items()) - wanted).max() / scale

        call = jax.jit(function)
        return bench.contender(
            f"{name}: {what}", [setting], lambda _: call(PARAMETERS), error, SLOPE_ACCURACY
        )

    gradient = jax.grad(functools.partial(chi2, model(setting)))
    derivatives = [
        job("Jacobian", jax.jacfwd(model(setting)), slopes, abs(slopes).max()),
        job("gradient", gradient, terms.sum(), abs(terms).sum()),
    ]
    bench.take_turns()
    return [times, *derivatives]


def time_jnkepler() -> list[Timing]:
    jax.config.update("jax_enable_x64", True)
    return three_jobs(Bench(1), "jnkepler", jnkepler, [dt for dt in STEPS if dt <= 2])


def run(bench: Bench) -> None:
    fixed, adaptive = (
        three_jobs(bench, f"jaxsplit, {option}", functools.partial(ours, system, option), settings)
        for system, option, settings in [
            (js.planetary, "dt", STEPS),
            (js.nbody, "tol", TOLERANCES),
        ]
    )
    # XLA reads its flags once, so jnkepler gets those that it asks for in a process of its own.
    os.environ["XLA_FLAGS"] = PEER_FLAGS
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        peer = pool.apply(time_jnkepler)
    bench.timings += peer
    for timings, targets in (fixed, (1, 4, 1)), (adaptive, (2, 5, 1.5)):
        for own, other, target in zip(timings, peer, targets, strict=True):
            bench.faster(own, other, target)
