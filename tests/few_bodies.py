"""Small systems put together from orbits, as (masses, x, v) with G = 1."""

import jax
import numpy as np

import jaxsplit as js


def star(mass):
    return np.array([mass], float), np.zeros((1, 3)), np.zeros((1, 3))


def orbiting(first, second, a, e=0.0, inc=0.0, peri=0.0, anomaly=0.0):
    """Two systems on an orbit about their common centre of mass."""
    m1, m2 = first[0].sum(), second[0].sum()
    apart = map(np.asarray, js.orbits.from_elements(m1 + m2, a, e, inc, 0.0, peri, anomaly))
    x, v = (
        np.r_[first[k] - m2 / (m1 + m2) * u, second[k] + m1 / (m1 + m2) * u]
        for k, u in zip((1, 2), apart, strict=True)
    )
    return np.r_[first[0], second[0]], x, v


def binary(a, e=0.0, **angles):
    return orbiting(star(0.6), star(0.4), a, e, **angles)


def elements(masses, state, i=0, j=1):
    x, v = (np.asarray(u)[..., j, :] - np.asarray(u)[..., i, :] for u in (state.x, state.v))
    return jax.tree.map(float, js.orbits.to_elements(masses[i] + masses[j], x, v))


def energy_error(system, start, run):
    """Relative, in each row, with what mergers and escapes took away put back."""
    lost = 0 if run.fates is None else np.isnan(run.x[..., 0]) @ run.fates.energy
    return np.abs((js.energy(system, run) + lost) / js.energy(system, start) - 1)
