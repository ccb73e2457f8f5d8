"""The time scales in a set of bodies, found in memory that grows as their number."""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from jaxsplit.files.tables import Table

_NEIGHBOURS = 8
_DOMINANCE = 50  # the heaviest body outweighs all the others by this factor
_HILL_RADII = 3


class Orbits(NamedTuple):
    """The two-body orbits of pairs."""

    now: np.ndarray  # the time in which the pair's separation changes by itself
    at_pericentre: np.ndarray  # that time where the pair is closest
    pericentre: np.ndarray
    apocentre: np.ndarray  # infinite for an unbound pair
    distance: np.ndarray


def orbits_about(
    bodies: Table, chosen: np.ndarray, partner: np.ndarray | int, soft: float
) -> Orbits:
    """The orbit of each chosen body about its partner, with the softening length `soft`."""
    x, v = (a[chosen] - a[partner] for a in (bodies.state.x, bodies.state.v))
    gm = bodies.G * (bodies.masses[chosen] + bodies.masses[partner])
    r = np.hypot(np.linalg.norm(x, axis=-1), soft)
    speed2, h2 = (v**2).sum(-1), (np.cross(x, v) ** 2).sum(-1)
    with np.errstate(all="ignore"):
        binding = 2 * gm / r - speed2
        e = np.sqrt(np.maximum(1 - binding * h2 / gm**2, 0))
        q = np.hypot(h2 / gm / (1 + e), soft)
        now = r / np.sqrt(np.maximum(speed2, gm / r))
        fastest = q / np.sqrt(np.maximum(2 * gm / q - binding, gm / q))
        return Orbits(now, fastest, q, np.where(binding > 0, gm * (1 + e) / binding, np.inf), r)


def dominant_body(bodies: Table) -> int | None:
    """The body that far outweighs all others together, if there is one."""
    heaviest = int(np.argmax(bodies.masses))
    others = bodies.masses.sum() - bodies.masses[heaviest]
    return heaviest if bodies.masses[heaviest] >= _DOMINANCE * others else None


def strongest_partners(bodies: Table, soft: float) -> tuple[np.ndarray, np.ndarray]:
    """Each body that feels a force, and the near or heavy body whose tide on it is strongest."""
    x, masses = bodies.state.x, bodies.masses
    massive, everyone = np.flatnonzero(masses), np.arange(len(masses))
    ranks = list(range(1, min(_NEIGHBOURS, len(massive)) + 1))
    nearest = massive[KDTree(x[massive]).query(x, ranks)[1]]
    heaviest = [np.full(len(x), body) for body in np.argsort(-masses)[: len(ranks)]]
    strongest, partner = np.zeros(len(x)), everyone
    for other in [*nearest.T, *heaviest]:
        with np.errstate(all="ignore"):
            tide = masses[other] / (((x - x[other]) ** 2).sum(-1) + soft**2) ** 1.5
        wins = (tide > strongest) & (other != everyone)
        strongest, partner = np.where(wins, tide, strongest), np.where(wins, other, partner)
    return everyone[strongest > 0], partner[strongest > 0]


def collapse_time(bodies: Table, soft: float) -> float:
    """The least time in which a cluster's body crosses a softening length, or part of its core."""
    masses, x, v = bodies.masses, bodies.state.x, bodies.state.v
    massive = masses > 0
    total = masses.sum()
    v = v - masses @ v / total
    r = np.linalg.norm(x[massive] - np.median(x[massive], axis=0), axis=-1)
    order = np.argsort(r)
    radius = r[order][np.searchsorted(np.cumsum(masses[massive][order]), total / 2)]
    speed2 = masses @ (v**2).sum(-1) / total
    # A cold sphere shrinks by the cube root of N before its graininess stops it (Aarseth, Lin &
    # Papaloizou 1988); a warm one shrinks as its virial ratio.
    virial = speed2 * radius / (0.4 * bodies.G * total)
    core = np.hypot(radius * np.clip(virial, massive.sum() ** (-1 / 3), 1), soft)
    deepest = bodies.G * max(total / core, 2 * masses.max() / soft)
    return float(min(soft, core / 5) / np.sqrt(speed2 + deepest))


def crossing_pair(bodies: Table, centre: int) -> tuple[int, int] | None:
    """A test particle whose orbit reaches that of a planet, and the planet."""
    masses = bodies.masses
    planets = np.setdiff1d(np.argsort(-masses)[:32], [centre, *np.flatnonzero(masses == 0)])
    particles = np.flatnonzero(masses == 0)
    own, theirs = (orbits_about(bodies, chosen, centre, 0) for chosen in (particles, planets))
    reach = _HILL_RADII * np.cbrt(masses[planets] / (3 * masses[centre]))
    for i, planet in enumerate(planets):
        inner, outer = theirs.pericentre[i] * (1 - reach[i]), theirs.apocentre[i] * (1 + reach[i])
        for particle in particles[(own.pericentre < outer) & (own.apocentre > inner)]:
            return int(particle), int(planet)
    return None
