"""A cluster of 1,024 equal stars relaxes until its core collapses, and binaries blow it up again.

Units are Hénon's: G and the total mass are 1, and the energy is −1/4. It takes some minutes.
"""

import argparse
import time
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np

import jaxsplit as js

FRACTIONS = [0.02, 0.05, 0.1, 0.2, 0.5, 0.75]
ROWS_AT_ONCE = 10


def in_henon_units(stars: js.orbits.Bodies) -> js.State:
    masses, x, v = stars.masses, stars.state.x - stars.masses @ stars.state.x, stars.state.v
    well = float(js.energy(js.nbody(masses), js.State(x, 0 * v)))
    return js.State(-2 * well * x, v / np.sqrt(2 * masses @ (v * v).sum(1)))


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("out"), help="folder for the plot")
    parser.add_argument("--quick", action="store_true", help="64 stars, for a short time")
    args = parser.parse_args(argv)
    jax.config.update("jax_enable_x64", True)

    count, end = (64, 10) if args.quick else (1024, 450)
    stars = js.sample.plummer(count)
    system, state = js.nbody(stars.masses, encounters=True), in_henon_units(stars)
    ts, radii, errors, began = np.arange(1.0, end + 1), [], [], time.process_time()
    for times in ts.reshape(-1, ROWS_AT_ONCE):
        run = js.integrate(system, state, times)
        state = run.final
        radii.extend(js.orbits.lagrangian_radii(system, run, FRACTIONS))
        errors.extend(4 * np.asarray(js.energy(system, run)) + 1)
        # In units of kT, two thirds of a star's mean kinetic energy at the start.
        hardest = 6 * count * js.orbits.bound_pairs(system, state).binding_energy.max(initial=0)
        print(
            f"t = {times[-1]:3.0f}: {time.process_time() - began:4.0f} s, {run.steps} steps, "
            f"energy error {errors[-1]:8.1e}, hardest binary {hardest:5.1f} kT",
            flush=True,
        )

    core = np.convolve(np.array(radii)[:, 1], np.ones(5) / 5, "valid")
    print(f"the inner 5% of the mass is smallest at t = {ts[core.argmin() + 2]:.0f}")
    print(f"largest energy error {np.abs(errors).max():.1e}")
    figure, ax = plt.subplots(figsize=(7, 4), layout="constrained")
    ax.semilogy(ts, radii, linewidth=0.8, label=[f"{share:.0%}" for share in FRACTIONS])
    ax.set(xlabel="time", ylabel="radius about the density centre")
    ax.legend(title="of the mass", loc="center left", bbox_to_anchor=(1, 0.5), reverse=True)
    args.out.mkdir(parents=True, exist_ok=True)
    figure.savefig(args.out / "core_collapse.png", dpi=90)


if __name__ == "__main__":
    main()
