"""A first look: the solar system, orbits in a batch, impacts, a large cluster and a derivative."""

import argparse
import time
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure

import jaxsplit as js

YEAR = 365.25
JUPITER, SATURN = 5, 6


def solar_system(years: float, picture: Path) -> None:
    bodies = js.orbits.solar_system()
    system = js.nbody(bodies.masses, G=bodies.G)

    def follow(years: float) -> js.Solution:
        return js.integrate(system, bodies.state, np.linspace(0, years * YEAR, 4001))

    run = follow(years)
    error = np.abs(js.energy(system, run) / js.energy(system, bodies.state) - 1).max()
    print(f"The Sun and eight planets, from 1 January 2000, for {years:,.0f} years")
    print(f"  steps chosen                   {run.steps:,}")
    print(f"  largest relative energy error  {error:.1e}")

    figure = Figure(figsize=(11, 4.2), layout="constrained")
    for axes, shown, span in zip(figure.subplots(1, 2), (5, 9), (1.9, 165), strict=True):
        run, chosen = follow(span), [0, *range(1 if shown == 5 else 5, shown)]
        part = js.Solution(run.t, run.x[:, chosen], run.v[:, chosen], run.ok, run.status)
        js.plot.orbits(part, names=[bodies.names[i] for i in chosen], unit="au", ax=axes)
    figure.savefig(picture, dpi=85, bbox_inches="tight")


def many_orbits(count: int) -> None:
    def gravity(t: Any, x: Any, gm: Any) -> Any:
        return -gm * x / jnp.linalg.norm(x) ** 3

    e = np.linspace(0, 0.999, count)
    starts = js.State(np.outer(1 + e, [1, 0]), np.outer(np.sqrt((1 - e) / (1 + e)), [0, 1]))
    for _ in range(2):  # the first call compiles
        began = time.perf_counter()
        ends = js.integrate_batch(js.newtonian(gravity, 1.0), starts, 20 * np.pi)
        seconds = time.perf_counter() - began
    print(f"{count:,} orbits at once, with e from 0 to 0.999, for ten periods each")
    print(f"  steps chosen                   {ends.steps.min():,} to {ends.steps.max():,}")
    print(f"  largest position error         {np.abs(ends.x - starts.x).max():.1e}")
    print(f"  orbits per second              {count / seconds:,.0f}")


def impacts(count: int) -> None:
    """Test particles in the path of a planet that is large enough to hit."""
    masses, random = np.r_[1, 1e-3, np.zeros(count)], np.random.default_rng(0)
    a, phase = np.r_[1, random.uniform(0.8, 1.2, count)], random.uniform(0, 2 * np.pi, count + 1)
    start = js.orbits.from_planets(masses, a=a, mean_anomaly=phase)
    system = js.nbody(masses, radii=np.r_[0.005, 0.002, np.zeros(count)], max_distance=10.0)
    fates = js.integrate(system, start, 40 * np.pi, tol=1e-9).fates
    print(f"{count:,} asteroids near a giant planet's orbit, for 20 of its years")
    print(f"  hit it, hit the star, escaped  {(fates.partner == 1).sum()}, ", end="")
    print(f"{(fates.partner == 0).sum()}, {fates.escaped.sum()}")


def cluster(count: int) -> None:
    stars = js.sample.plummer(count)
    system = js.nbody(stars.masses, softening=0.01, tree_tol=1e-3)
    for _ in range(2):
        began = time.perf_counter()
        pulls = np.asarray(js.accelerations(system, stars.state))
        seconds = time.perf_counter() - began
    print(f"The forces among {count:,} stars, by the fast multipole method")
    print(f"  seconds                        {seconds:.2f}")
    print(
        f"  net force over the total       {np.abs(pulls.sum(0)).max() / np.abs(pulls).sum():.1e}"
    )


def derivative(years: float) -> None:
    bodies = js.orbits.solar_system()

    @jax.jit
    def saturn(jupiter: Any) -> jax.Array:
        system = js.nbody(jnp.asarray(bodies.masses).at[JUPITER].set(jupiter), G=bodies.G)
        return js.integrate(system, bodies.state, years * YEAR).x[SATURN]

    mass, nudge = bodies.masses[JUPITER], 1e-9
    exact = jax.jacfwd(saturn)(mass)
    estimate = (saturn(mass + nudge) - saturn(mass - nudge)) / (2 * nudge)
    print(f"Saturn's position after {years:,.0f} years, by Jupiter's mass (au per solar mass)")
    for name, vector in (("exact derivative", exact), ("finite difference", estimate)):
        print(f"  {name:<29}", *(f"{component:12.2f}" for component in vector))


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("out"), help="folder for the picture")
    parser.add_argument("--quick", action="store_true", help="run a small size")
    args = parser.parse_args(argv)
    args.out.mkdir(parents=True, exist_ok=True)
    years = 10 if args.quick else 1000
    solar_system(years, args.out / "solar_system.png")
    many_orbits(64 if args.quick else 4096)
    impacts(16 if args.quick else 1000)
    cluster(100 if args.quick else 100_000)
    derivative(years / 10)
    print(f"A picture of the orbits is in {args.out / 'solar_system.png'}")


if __name__ == "__main__":
    js.use_all_cores()
    jax.config.update("jax_enable_x64", True)
    main()
