"""Find the binaries among many bodies, in memory that grows as their number."""

from typing import NamedTuple

import numpy as np

_NEIGHBOURS = 8


class BoundPairs(NamedTuple):
    """Binaries, from the most strongly bound on.

    Attributes:
        bodies: The two indices of each, the lower first; shape (pairs, 2).
        a: The semi-major axis.
        e: The eccentricity.
        period: The time of one turn.
        binding_energy: G m m′ / 2a.
    """

    bodies: np.ndarray
    a: np.ndarray
    e: np.ndarray
    period: np.ndarray
    binding_energy: np.ndarray


def neighbours(x: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """For each point, the distances to so many nearest others, and their indices."""
    from scipy.spatial import KDTree  # slow to import

    return KDTree(x).query(x, range(2, min(count, len(x) - 1) + 2))


def pairs_among(masses: np.ndarray, G: float, x: np.ndarray, v: np.ndarray) -> BoundPairs:
    """The massive neighbours that are each other's tightest bound partner."""
    index = np.flatnonzero((masses > 0) & np.isfinite(x).all(1))
    if len(index) < 2:
        return BoundPairs(np.zeros((0, 2), int), *np.zeros((4, 0)))
    masses, x, v, own = masses[index], x[index], v[index], np.arange(len(index))
    distance, near = neighbours(x, _NEIGHBOURS)
    speed2 = ((v[near] - v[:, None]) ** 2).sum(-1)
    with np.errstate(divide="ignore"):
        inverse_a = 2 / distance - speed2 / (G * (masses[near] + masses[:, None]))
    partner, inverse_a = near[own, inverse_a.argmax(1)], inverse_a.max(1)
    i = own[(inverse_a > 0) & (inverse_a < np.inf) & (partner > own) & (partner[partner] == own)]
    i = i[np.argsort(-masses[i] * masses[partner[i]] * inverse_a[i], kind="stable")]
    j, a = partner[i], 1 / inverse_a[i]
    gm, r, u = G * (masses[i] + masses[j]), x[j] - x[i], v[j] - v[i]
    along = (u * u).sum(1) - gm / np.linalg.norm(r, axis=1)
    e = np.linalg.norm(along[:, None] * r - (r * u).sum(1)[:, None] * u, axis=1) / gm
    period, energy = 2 * np.pi * a * np.sqrt(a / gm), G * masses[i] * masses[j] / (2 * a)
    return BoundPairs(np.c_[index[i], index[j]], a, e, period, energy)


def tight_pair(
    masses: np.ndarray, G: float, x: np.ndarray, v: np.ndarray
) -> tuple[int, int, float] | None:
    """Two bodies and their period, if that alone would set the shared steps of all the others."""
    pairs, has_mass = pairs_among(masses, G, x, v), (masses > 0) & np.isfinite(x).all(1)
    if not len(pairs.a) or has_mass.sum() <= _NEIGHBOURS:
        return None
    x, v, quickest = x[has_mass], v[has_mass], pairs.period.argmin()
    distance, near = (a[:, -1] for a in neighbours(x, _NEIGHBOURS))
    falling = np.sqrt(G * _NEIGHBOURS * masses[has_mass].mean() / np.median(distance))
    usual = np.median(distance) / max(np.median(np.linalg.norm(v[near] - v, axis=1)), falling)
    # Among N bodies, the quickest chance meeting takes about N^(-1/2) of the usual time.
    if pairs.period[quickest] > usual / np.sqrt(len(x)):
        return None
    return (
        int(pairs.bodies[quickest, 0]),
        int(pairs.bodies[quickest, 1]),
        float(pairs.period[quickest]),
    )
