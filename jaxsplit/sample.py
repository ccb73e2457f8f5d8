"""Spheres of stars in equilibrium, to start an N-body run from.

Each is drawn from its isotropic distribution function f(E), where E = ψ − v²/2 and ψ is minus the
potential (Binney and Tremaine 2008, §4.3). All bodies have one mass. The model's centre is the
origin, and the total momentum is zero.
"""

import numbers
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxsplit.arrays import as_float_array, is_concrete, whole_number
from jaxsplit.astropy_units import require_one_system
from jaxsplit.orbits.bodies import Bodies
from jaxsplit.state import State

__all__ = ["hernquist", "king", "plummer"]

_MOST_BODIES = 10**8
_TABLE_ROWS = 20_000
_DEEPEST_KING = 20.0

Curve = Callable[[np.ndarray], np.ndarray]


def plummer(n: int, seed: int = 0, *, mass: float = 1, radius: float = 1, G: float = 1) -> Bodies:
    """A Plummer (1911) sphere, which has a core: ρ ∝ (1 + r²/a²)^(−5/2).

    Args:
        n: The number of bodies, at most 10⁸.
        seed: The same seed gives the same bodies.
        mass: The total mass.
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


def hernquist(n: int, seed: int = 0, *, mass: float = 1, radius: float = 1, G: float = 1) -> Bodies:
    """A Hernquist (1990) sphere, which has a cusp: ρ ∝ 1 / (r (r + a)³).

    It is not cut off, so its farthest body lies at about 2 n a, and pulls the centre of mass away
    from the cusp. Take medians, not means, to find its centre or size.

    Args:
        n: The number of bodies, at most 10⁸.
        seed: The same seed gives the same bodies.
        mass: The total mass.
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
    n: int, seed: int = 0, *, w0: float = 6, mass: float = 1, radius: float = 1, G: float = 1
) -> Bodies:
    """A King (1966) model, which has a core and an edge, as globular clusters do.

    Args:
        n: The number of bodies, at most 10⁸.
        seed: The same seed gives the same bodies.
        w0: The depth of the central potential in units of σ², from 0.01 to 20.
        mass: The total mass.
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
    if not isinstance(n, numbers.Real) or not 1 <= float(n) <= _MOST_BODIES or n != int(n):
        raise ValueError(f"n is {n!r}: give a whole number of bodies from 1 to {_MOST_BODIES:,}")
    named = dict(zip(("mass", "radius", "G"), scales, strict=True))
    require_one_system({name: as_float_array(value, name) for name, value in named.items()})
    mass, radius, G = (_positive(value, name) for name, value in named.items())
    n, random = int(n), np.random.default_rng(whole_number("seed", seed, 0))

    r = radius_of(random.uniform(np.finfo(float).tiny, 1, n))
    speed = _speeds(psi(r), f, random)
    x, v = random.normal(size=(2, n, 3))
    x *= (radius * r / np.linalg.norm(x, axis=1))[:, None]
    v *= (np.sqrt(G * mass / radius) * speed / np.linalg.norm(v, axis=1))[:, None]
    return Bodies(tuple(map(str, range(n))), np.full(n, mass / n), G, State(x, v - v.mean(0)))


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
