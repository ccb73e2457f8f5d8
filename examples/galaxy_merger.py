"""Two disc galaxies in dark haloes fall together, throw out tidal tails, and merge.

Units are kpc, Myr and solar masses. Gravity is summed by the tree.
"""

import argparse
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np
from scipy.spatial.transform import Rotation

import jaxsplit as js

G = js.orbits.G["kpc-myr"]
HALO_MASS, HALO_RADIUS = 4e11, 10.0
DISC_MASS, DISC_RADIUS = 2e10, 3.0
SOFTENING = 0.5


def galaxy(count: int, seed: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Masses, positions and velocities: `count` stars of a light disc, then as many in a halo."""
    halo = js.sample.hernquist(count, seed, mass=HALO_MASS, radius=HALO_RADIUS, G=G)
    random = np.random.default_rng(seed)
    r, angle = random.gamma(2, DISC_RADIUS, count), random.uniform(0, 2 * np.pi, count)
    outward = np.c_[np.cos(angle), np.sin(angle), np.zeros(count)]
    within = HALO_MASS * (r / (r + HALO_RADIUS)) ** 2 + DISC_MASS * r.argsort().argsort() / count
    speed = np.sqrt(G * within * r**2 / (r**2 + SOFTENING**2) ** 1.5)[:, None]
    x = r[:, None] * outward + random.normal(size=(count, 3)) * [0, 0, 0.3]
    v = speed * (np.cross([0, 0, 1], outward) + 0.08 * random.normal(size=(count, 3)))
    masses = np.r_[np.full(count, DISC_MASS / count), halo.masses]
    return masses, np.r_[x, halo.state.x], np.r_[v, halo.state.v]


def encounter(count: int) -> tuple[np.ndarray, js.State]:
    """Two such galaxies, 80 kpc apart and bound to each other, with their discs tilted."""
    parts = []
    for seed, (side, tilt) in enumerate([(1, 15), (-1, 60)]):
        masses, x, v = galaxy(count, seed)
        turned = Rotation.from_euler("x", tilt, degrees=True).apply
        place, motion = side * np.array([40, 0, 0]), side * np.array([-0.1, 0.045, 0])
        parts.append((masses, turned(x) + place, turned(v) + motion))
    masses, x, v = map(np.concatenate, zip(*parts, strict=True))
    return masses, js.State(x, v)


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("out"), help="folder for the plot")
    parser.add_argument("--quick", action="store_true", help="a few hundred bodies")
    args = parser.parse_args(argv)
    jax.config.update("jax_enable_x64", True)

    count = 100 if args.quick else 12_500
    masses, start = encounter(count)
    system = js.nbody(masses, G=G, softening=SOFTENING, tree_tol=3e-3)
    ts = np.array([0, 250, 400, 600, 900, 1500.0])
    # The watch would name the few bodies that pass through a cusp; the energy judges the whole.
    options = {"dt": 1.5, "method": "r2", "check": False, "progress": not args.quick}
    run = js.integrate(system, start, ts, **options)

    energy = js.energy(system, run)
    discs = np.asarray(run.x).reshape(len(ts), 2, 2, count, 3)[:, :, 0]
    apart = np.linalg.norm(np.diff(np.median(discs, axis=2), axis=1)[:, 0], axis=1)
    figure, axes = plt.subplots(2, 3, figsize=(9, 6), layout="constrained")
    for t, stars, distance, ax in zip(ts, discs, apart, axes.flat, strict=True):
        print(f"{t:6.0f} Myr: the centres are {distance:5.1f} kpc apart")
        view = {"width": 130, "centre": (0, 0), "pixels": 160, "unit": "kpc", "colorbar": False}
        js.plot.density(stars.reshape(-1, 3), **view, ax=ax).set_title(f"{t:.0f} Myr")
        ax.label_outer()
    print(f"{len(masses):,} bodies; energy kept to {abs(energy / energy[0] - 1).max():.1e}")
    args.out.mkdir(parents=True, exist_ok=True)
    figure.savefig(args.out / "galaxy_merger.png", dpi=80)


if __name__ == "__main__":
    main()
