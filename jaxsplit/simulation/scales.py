"""The time scales in a set of bodies, found in memory that grows as their number."""

from typing import NamedTuple

import numpy as np

from jaxsplit.files.tables import Table

FEW = 64  # more massive bodies than this, with none dominant, are a cluster
_NEIGHBOURS = 8
_DOMINANCE = 50  # the heaviest body outweighs all the others by this factor
_HILL_RADII = 3
_MOST_INCLINATION = np.radians(30)  # between two orbits; Kozai cycles start at 39 degrees


class Orbits(NamedTuple):
    """The two-body orbits of pairs."""

    body: np.ndarray
    partner: np.ndarray
    now: np.ndarray  # the time in which the pair's separation changes by itself
    at_pericentre: np.ndarray  # that time where the pair is closest
    on_average: np.ndarray  # the period over 2π; infinite for an unbound pair
    pericentre: np.ndarray
    apocentre: np.ndarray
    distance: np.ndarray


def orbits_about(
    bodies: Table, chosen: np.ndarray, partner: np.ndarray | int, soft: float
) -> Orbits:
    """The orbit of each chosen body about its partner, with the softening length `soft`.

    The bodies' state may have a leading axis of rows.
    """
    partner = np.broadcast_to(partner, chosen.shape)
    x, v = (a[..., chosen, :] - a[..., partner, :] for a in (bodies.state.x, bodies.state.v))
    gm = bodies.G * (bodies.masses[chosen] + bodies.masses[partner])
    r = np.hypot(np.linalg.norm(x, axis=-1), soft)
    speed2, h2 = (v**2).sum(-1), (np.cross(x, v) ** 2).sum(-1)
    with np.errstate(all="ignore"):
        binding = 2 * gm / r - speed2
        e = np.sqrt(np.maximum(1 - binding * h2 / gm**2, 0))
        q = np.hypot(h2 / gm / (1 + e), soft)
        now = r / np.sqrt(np.maximum(speed2, gm / r))
        fastest = q / np.sqrt(np.maximum(2 * gm / q - binding, gm / q))
        a = np.where(binding > 0, gm / binding, np.inf)
        return Orbits(chosen, partner, now, fastest, a * np.sqrt(a / gm), q, a * (1 + e), r)


def dominant_body(bodies: Table) -> int | None:
    """The body that far outweighs all others together, if there is one."""
    heaviest = int(np.argmax(bodies.masses))
    others = bodies.masses.sum() - bodies.masses[heaviest]
    return heaviest if bodies.masses[heaviest] >= _DOMINANCE * others else None


def is_cluster(bodies: Table) -> bool:
    """Whether there are many massive bodies, and none dominates."""
    return int(np.count_nonzero(bodies.masses)) > FEW and dominant_body(bodies) is None


def median_radius(bodies: Table) -> float:
    """Half of the bodies are this close to their middle."""
    x = bodies.state.x
    return float(np.median(np.linalg.norm(x - np.median(x, axis=0), axis=1)))


def spacing(bodies: Table) -> float:
    """About the distance between neighbours in a cluster, which is a good softening length."""
    return median_radius(bodies) / len(bodies.names) ** (1 / 3)


def strongest_partners(bodies: Table, soft: float) -> tuple[np.ndarray, np.ndarray]:
    """Each body that feels a force, and the near or heavy body whose tide on it is strongest."""
    x, masses = bodies.state.x, bodies.masses
    massive, everyone = np.flatnonzero(masses), np.arange(len(masses))
    candidates = list(massive)
    if len(massive) > 2 * _NEIGHBOURS:
        from scipy.spatial import KDTree  # slow to import

        nearest = massive[KDTree(x[massive]).query(x, _NEIGHBOURS)[1]]
        candidates = [*nearest.T, *np.argsort(-masses)[:_NEIGHBOURS]]
    strongest, partner = np.zeros(len(x)), everyone
    for other in candidates:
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


def usual_time(bodies: Table, pairs: Orbits) -> float:
    """The time scale that will set most steps under a tolerance, roughly."""
    if np.count_nonzero(bodies.masses) > FEW:
        return float(pairs.now.min())  # some pair is always about as close as the closest is now
    is_massive = bodies.masses[pairs.body] > 0
    particles = [] if is_massive.all() else [np.median(pairs.on_average[~is_massive])]
    return float(min([*pairs.on_average[is_massive], *particles]))


def long_step(bodies: Table, centre: int | None) -> float:
    """Roughly the step that a run with encounters will choose."""
    if centre is not None:
        others = np.delete(np.arange(len(bodies.masses)), centre)
        return 0.15 * float(orbits_about(bodies, others, centre, 0).now.min())
    crossing = np.sqrt(median_radius(bodies) ** 3 / (bodies.G * bodies.masses.sum()))
    return 0.07 * float(crossing / np.cbrt(np.count_nonzero(bodies.masses))) or np.inf


def crossing_pair(bodies: Table) -> tuple[int, int] | None:
    """A body whose orbit about the heaviest comes near that of a planet, and the planet."""
    masses, centre = bodies.masses, int(np.argmax(bodies.masses))
    others = np.delete(np.arange(len(masses)), centre)
    orbits = orbits_about(bodies, others, centre, 0)
    reach = _HILL_RADII * np.cbrt(masses[others] / (3 * masses[centre]))
    inner, outer = orbits.pericentre * (1 - reach), orbits.apocentre * (1 + reach)
    for i in np.argsort(-reach)[: min(FEW, np.count_nonzero(reach))]:
        for body in others[(inner < outer[i]) & (outer > inner[i]) & (others != others[i])]:
            return int(body), int(others[i])
    return None


def is_calm(bodies: Table, pairs: Orbits) -> bool:
    """Whether a few massive planets keep well apart, with e below a half and no Kozai cycles."""
    is_round = (pairs.apocentre < 3 * pairs.pericentre).all()
    if len(pairs.body) > FEW or not bodies.masses.all() or not is_round:
        return False
    poles = np.cross(*(a[pairs.body] - a[pairs.partner] for a in (bodies.state.x, bodies.state.v)))
    poles /= np.linalg.norm(poles, axis=1, keepdims=True)
    is_flat = (abs(poles @ poles.T) > np.cos(_MOST_INCLINATION)).all()
    return bool(is_flat and not crossing_pair(bodies))
