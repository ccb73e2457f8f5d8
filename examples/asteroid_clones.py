"""The chance that an asteroid hits the Earth, from clones drawn from its covariance matrix.

The asteroid is invented: it is put on a course past the Earth and run back for a year, to the date
of its supposed discovery. Units are au, days and solar masses.
"""

import argparse
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np

import jaxsplit as js

KM = 1 / 149597870.7
KM_PER_S = 86400 * KM
EARTH_RADIUS, MOON_RADIUS = 6378 * KM, 1737 * KM
YEAR = 365.25
NAMES, MASSES, G, SKY = js.orbits.solar_system(moon=True)
EARTH, MOON, PLANETS = NAMES.index("Earth"), NAMES.index("Moon"), len(NAMES)
# Relative to the Earth, two days before the pass.
COURSE, OFFSET = np.array([0.0, 0.6, 0.8]), np.array([1.0, 0.0, 0.0])
SPEED, LEAD = 9 * KM_PER_S, 2.0


def with_particles(planets: js.State, x: np.ndarray, v: np.ndarray) -> tuple[js.State, np.ndarray]:
    """The state and the masses of the solar system with some test particles."""
    state = js.State(np.r_[planets.x[:PLANETS], x], np.r_[planets.v[:PLANETS], v], planets.t)
    return state, np.pad(MASSES, (0, len(x)))


def discovery() -> js.State:
    """The planets and the asteroid, a year before the pass."""
    x = SKY.x[EARTH] - LEAD * SPEED * COURSE + 20_000 * KM * OFFSET
    state, masses = with_particles(SKY, x[None], (SKY.v[EARTH] + SPEED * COURSE)[None])
    return js.integrate(js.nbody(masses, G=G), state, -YEAR).state()


def covariance(velocity: np.ndarray) -> np.ndarray:
    """Of x and v. As for a real orbit, the speed along the track is what matters most."""
    along = np.outer(velocity, velocity) / (velocity @ velocity)
    of_x = (300 * KM) ** 2 * np.eye(3) + (1000 * KM) ** 2 * along
    of_v = (3e-4 * KM_PER_S) ** 2 * np.eye(3) + (2e-4 * KM_PER_S) ** 2 * along
    return np.block([[of_x, np.zeros((3, 3))], [np.zeros((3, 3)), of_v]])


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("out"), help="folder for the plot")
    parser.add_argument("--quick", action="store_true", help="a hundred clones")
    args = parser.parse_args(argv)
    jax.config.update("jax_enable_x64", True)

    count, found = 100 if args.quick else 10_000, discovery()
    best = np.r_[found.x[-1], found.v[-1]]
    clones = np.random.default_rng(0).multivariate_normal(best, covariance(best[3:]), count)
    start, masses = with_particles(found, clones[:, :3], clones[:, 3:])
    radii = np.zeros(len(masses))
    radii[[EARTH, MOON]] = EARTH_RADIUS, MOON_RADIUS
    run = js.integrate(js.nbody(masses, G=G, radii=radii), start, [0.0, 2 * LEAD])

    hit = np.asarray(run.fates.partner[PLANETS:] == EARTH)
    share = hit.mean()
    print(f"{hit.sum():,} of {count:,} clones hit the Earth: ", end="")
    print(f"{share:.1%} ± {np.sqrt(share * (1 - share) / count):.1%}")
    if hit.any():
        minutes = 1440 * np.ptp(np.asarray(run.fates.t[PLANETS:])[hit])
        print(f"The impacts fall within {minutes:.0f} minutes")

    # Where each clone would pass if the Earth did not bend its course.
    x, v = (np.asarray(u[0, PLANETS:] - u[0, EARTH]) for u in (run.x, run.v))
    aim = x - v * (np.sum(x * v, axis=1) / np.sum(v * v, axis=1))[:, None]
    aim = aim @ np.c_[OFFSET, np.cross(COURSE, OFFSET)] / EARTH_RADIUS
    figure, ax = plt.subplots(figsize=(6, 4.5), layout="constrained")
    ax.plot(*aim[~hit].T, ".", color="gray", markersize=2, label="miss")
    ax.plot(*aim[hit].T, ".", color="tab:red", markersize=2, label="hit")
    ax.add_patch(plt.Circle((0, 0), 1, fill=False, color="tab:blue", zorder=3, label="the Earth"))
    ax.set(aspect="equal", xlabel="aim, in Earth radii", ylabel="aim, in Earth radii")
    ax.set(xlim=(-5, 5), ylim=(-3, 3))
    ax.legend(markerscale=4)
    args.out.mkdir(parents=True, exist_ok=True)
    figure.savefig(args.out / "asteroid_clones.png", dpi=90)


if __name__ == "__main__":
    js.use_all_cores()
    main()
