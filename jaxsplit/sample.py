"""Spheres of stars in equilibrium, to start an N-body run from.

Each is drawn from its isotropic distribution function f(E), where E = ψ − v²/2 and ψ is minus the
potential (Binney and Tremaine 2008, §4.3). A body's mass does not affect its orbit. The model's
centre is the origin, and the total momentum is zero.
"""

import numbers
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxsplit.arrays import as_float_array, is_concrete, whole_number
from jaxsplit.astropy_units import require_one_system
from jaxsplit.orbits.bodies import Bodies
from jaxsplit.orbits.elements import from_elements
from jaxsplit.state import State

__all__ = ["hernquist", "king", "kroupa", "plummer", "with_binaries"]

_MOST_BODIES = 10**8
_TABLE_ROWS = 20_000
_DEEPEST_KING = 20.0

Curve = Callable[[np.ndarray], np.ndarray]


def plummer(n: int, seed: int = 0, *, mass: Any = 1, radius: float = 1, G: float = 1) -> Bodies:
    """A Plummer (1911) sphere, which has a core: ρ ∝ (1 + r²/a²)^(−5/2).

    Args:
        n: The number of bodies, at most 10⁸.
        seed: The same seed gives the same bodies.
        mass: The total mass, or one for each body.
        radius: The scale a. Half of the mass lies within 1.305 a.
        G: The gravitational constant in your units; `orbits.G` has the usual ones.

    Returns:
        `Bodies` as NumPy float64 arrays, named by their row numbers.

    Examples:
        >>> stars = js.sample.plummer(10_000)
        >>> print(f"{np.median(np.linalg.norm(stars.state.x, axis=1)):.1f}")
        1.3
    """
    return _sphere(
        lambda share: np.expm1(-2 / 3 * np.log(share)) ** -0.5,
        lambda r: (1 + r * r) ** -0.5,
        lambda energy: energy**3.5,
        n,
        seed,
        (mass, radius, G),
    )


def hernquist(n: int, seed: int = 0, *, mass: Any = 1, radius: float = 1, G: float = 1) -> Bodies:
    """A Hernquist (1990) sphere, which has a cusp: ρ ∝ 1 / (r (r + a)³).

    It is not cut off, so its farthest body lies at about 2 n a, and pulls the centre of mass away
    from the cusp. Take medians, not means, to find its centre or size.

    Args:
        n: The number of bodies, at most 10⁸.
        seed: The same seed gives the same bodies.
        mass: The total mass, or one for each body.
        radius: The scale a. Half of the mass lies within 2.414 a.
        G: The gravitational constant in your units.

    Examples:
        >>> halo = js.sample.hernquist(10_000, mass=1e12, radius=30, G=js.orbits.G["kpc-myr"])
        >>> float(halo.masses[0]), halo.state.v.shape
        (100000000.0, (10000, 3))
    """

    def density(energy: np.ndarray) -> np.ndarray:
        q, rest = np.sqrt(energy), 1 - energy
        closed = 3 * np.arcsin(q) + q * np.sqrt(rest) * (1 - 2 * energy) * (-8 * energy * rest - 3)
        # At small energies the two terms cancel, and their series takes over.
        series = 128 / 5 * q**5 * (1 - 15 / 14 * energy)
        return np.where(energy < 1e-3, series, closed) / rest**2.5

    return _sphere(
        lambda share: 1 / np.expm1(-np.log(share) / 2),
        lambda r: 1 / (1 + r),
        density,
        n,
        seed,
        (mass, radius, G),
    )


def king(
    n: int, seed: int = 0, *, w0: float = 6, mass: Any = 1, radius: float = 1, G: float = 1
) -> Bodies:
    """A King (1966) model, which has a core and an edge, as globular clusters do.

    Args:
        n: The number of bodies, at most 10⁸.
        seed: The same seed gives the same bodies.
        w0: The depth of the central potential in units of σ², from 0.01 to 20.
        mass: The total mass, or one for each body.
        radius: The King radius r₀ = √(9σ² / 4πGρ₀), which is about that of the core. The edge
            lies at 4.7 r₀ for `w0=3`, 18 r₀ for 6 and 131 r₀ for 9.
        G: The gravitational constant in your units.

    Examples:
        >>> cluster = js.sample.king(1000, w0=3)
        >>> bool(np.linalg.norm(cluster.state.x, axis=1).max() < 4.7)
        True
    """
    w0 = _positive(w0, "w0")
    if not 0.01 <= w0 <= _DEEPEST_KING:
        raise ValueError(f"w0 is {w0:g}: give a depth from 0.01 to {_DEEPEST_KING:g}, such as 6")
    radii, depth, enclosed = _king_profile(w0)
    return _sphere(
        lambda share: np.interp(np.cbrt(share * enclosed[-1]), np.cbrt(enclosed), radii),
        lambda r: np.interp(r, radii, depth) / enclosed[-1],
        lambda energy: np.expm1(energy * enclosed[-1]),
        n,
        seed,
        (mass, radius, G),
    )


def kroupa(n: int, seed: int = 0, *, lightest: float = 0.08, heaviest: float = 100) -> np.ndarray:
    """The masses of n stars, in solar masses, by the law of Kroupa (2001).

    dN/dm falls as m^−0.3 below 0.08, as m^−1.3 up to 0.5, and as m^−2.3 from there on.

    Args:
        n: The number of stars, at most 10⁸.
        seed: The same seed gives the same masses.
        lightest: The lower limit.
        heaviest: The upper limit.

    Examples:
        >>> masses = js.sample.kroupa(100_000)
        >>> print(f"{masses.mean():.1f}")
        0.6
    """
    low, high = _positive(lightest, "lightest"), _positive(heaviest, "heaviest")
    if low >= high:
        raise ValueError(f"lightest is {low:g} and heaviest {high:g}: give the lower limit first")
    edges, powers = np.clip([0, 0.08, 0.5, np.inf], low, high), 1 - np.array([0.3, 1.3, 2.3])
    first, last = edges[:-1] ** powers, edges[1:] ** powers
    shares = np.array([1, 0.08, 0.08 * 0.5]) * (last - first) / powers
    # Not the stream of the spheres, or one seed would tie each mass to a radius.
    random = np.random.default_rng([whole_number("seed", seed, 0), 1])
    part = random.choice(3, _count(n), p=shares / shares.sum())
    return (first[part] + random.random(len(part)) * (last - first)[part]) ** (1 / powers[part])


def with_binaries(
    bodies: Bodies, count: int, seed: int = 0, *, a: Any, e: Any = None, mass_ratio: Any = 1
) -> Bodies:
    """The bodies, with each of the first so many split into a binary about its centre of mass.

    The primaries keep their rows, and the companions follow all the bodies. Planes and phases
    are random.

    Args:
        bodies: Such as those of `plummer`, in three dimensions.
        count: How many binaries to make.
        seed: The same seed gives the same orbits.
        a: The semi-major axis: one for all, or one for each binary.
        e: Likewise the eccentricity. By default it is thermal, with e² uniform from 0 to 1.
        mass_ratio: Likewise the companion's mass over the primary's.

    Examples:
        >>> stars = js.sample.with_binaries(js.sample.plummer(1000), 50, a=1e-4)
        >>> len(stars.masses), stars.names[1000]
        (1050, '0 B')
    """
    masses, x, v = (np.array(u, float) for u in (bodies.masses, bodies.state.x, bodies.state.v))
    count = whole_number("count", count, 0, len(masses))
    if x.shape != (len(masses), 3) or not (masses[:count] > 0).all():
        raise ValueError("binaries are made of massive bodies in three dimensions: give such")
    random = np.random.default_rng([whole_number("seed", seed, 0), 2])
    a, ratio = (
        _for_each(a, "a", count, "binary"),
        _for_each(mass_ratio, "mass_ratio", count, "binary"),
    )
    e = np.sqrt(random.random(count)) if e is None else np.asarray(e, float)
    if e.shape not in ((), (count,)) or not np.all((e >= 0) & (e < 1)):
        raise ValueError("e must be from 0 up to 1: give one for all, or one for each binary")
    angles = np.arccos(random.uniform(-1, 1, count)), *random.uniform(0, 2 * np.pi, (3, count))
    with jax.enable_x64(True):
        orbits = map(np.asarray, from_elements(bodies.G * masses[:count], a, e, *angles))
    share = (ratio / (1 + ratio))[:, None]
    x, v = (
        np.r_[u[:count] - share * apart, u[count:], u[:count] + (1 - share) * apart]
        for u, apart in zip((x, v), orbits, strict=True)
    )
    masses = np.r_[masses[:count] / (1 + ratio), masses[count:], masses[:count] * share[:, 0]]
    names = (*bodies.names, *(f"{name} B" for name in bodies.names[:count]))
    return Bodies(names, masses, bodies.G, State(x, v, bodies.state.t))


def _count(n: Any) -> int:
    if not isinstance(n, numbers.Real) or not 1 <= float(n) <= _MOST_BODIES or n != int(n):  # type: ignore[call-overload]
        raise ValueError(f"n is {n!r}: give a whole number of bodies from 1 to {_MOST_BODIES:,}")
    return int(n)  # type: ignore[call-overload]


def _for_each(value: Any, name: str, count: int, what: str) -> np.ndarray:
    array = np.asarray(as_float_array(value, name), float)
    if array.shape not in ((), (count,)) or not np.all((array > 0) & (array < np.inf)):
        raise ValueError(
            f"{name} has shape {array.shape}, and must be positive and finite: give one number, "
            f"or one for each {what} ({count:,})"
        )
    return np.broadcast_to(array, count).copy()


def _king_profile(w0: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Radii from the centre to the edge, and ψ and GM(r) at them, for r₀ = σ = 1."""
    from scipy.integrate import solve_ivp
    from scipy.special import gammainc

    def density(w: float) -> float:
        return np.exp(w) * gammainc(2.5, max(w, 0))

    def poisson(log_r: float, y: np.ndarray) -> list[float]:
        return [-y[1] * np.exp(-log_r), 9 * np.exp(3 * log_r) * density(y[0]) / density(w0)]

    def edge(_: float, y: np.ndarray) -> float:
        return y[0]

    edge.terminal = True  # type: ignore[attr-defined]
    first = 1e-6
    options: dict[str, Any] = {"events": edge, "dense_output": True, "rtol": 1e-9, "atol": 1e-30}
    solved = solve_ivp(poisson, (np.log(first), 30), [w0, 3 * first**3], "DOP853", **options)
    log_r = np.linspace(solved.t[0], solved.t[-1], _TABLE_ROWS)
    depth, enclosed = solved.sol(log_r)
    return np.exp(log_r), np.maximum(depth, 0), np.maximum.accumulate(enclosed)


def _positive(value: Any, name: str) -> float:
    array = as_float_array(value, name)
    if not is_concrete(array):
        raise TypeError(f"{name} cannot be traced: draw the bodies first, and then scale them")
    if array.shape != () or not 0 < float(np.asarray(array)) < np.inf:
        raise ValueError(f"{name} is {value!r}: give one positive, finite number")
    return float(np.asarray(array))


def _sphere(radius_of: Curve, psi: Curve, f: Curve, n: int, seed: int, scales: Any) -> Bodies:
    """Bodies from a model with G = M = 1, whose `radius_of(share)` holds that share of the mass."""
    n = _count(n)
    named = dict(zip(("mass", "radius", "G"), scales, strict=True))
    require_one_system({name: as_float_array(value, name) for name, value in named.items()})
    masses = None
    if as_float_array(named["mass"], "mass").ndim:
        masses = _for_each(named["mass"], "mass", n, "body")
        named["mass"] = masses.sum()
    mass, radius, G = (_positive(value, name) for name, value in named.items())
    random = np.random.default_rng(whole_number("seed", seed, 0))

    r = radius_of(random.uniform(np.finfo(float).tiny, 1, n))
    speed = _speeds(psi(r), f, random)
    x, v = random.normal(size=(2, n, 3))
    x *= (radius * r / np.linalg.norm(x, axis=1))[:, None]
    v *= (np.sqrt(G * mass / radius) * speed / np.linalg.norm(v, axis=1))[:, None]
    v -= np.average(v, axis=0, weights=masses)
    masses = np.full(n, mass / n) if masses is None else masses
    return Bodies(tuple(map(str, range(n))), masses, G, State(x, v))


def _speeds(psi: np.ndarray, f: Curve, random: np.random.Generator) -> np.ndarray:
    """A speed for each depth ψ. Energies are drawn from f, and kept in proportion to the speed."""
    # The table is finest at both ends, where f is a power law.
    ends = np.geomspace(1e-12, 0.5, _TABLE_ROWS)
    energies = psi.max() * np.concatenate([[0], ends, 1 - ends[-2::-1], [1]])
    below = np.append(0, np.cumsum(f((energies[1:] + energies[:-1]) / 2) * np.diff(energies)))
    most = np.interp(psi, energies, below)
    speeds, left = np.zeros_like(psi), np.flatnonzero(psi > 0)
    while len(left):
        energy = np.interp(random.uniform(0, most[left]), below, energies)
        speeds[left] = np.sqrt(2 * np.maximum(psi[left] - energy, 0))
        left = left[random.uniform(0, np.sqrt(2 * psi[left])) > speeds[left]]
    return speeds
