"""`potentials.multipole`: from the user's density or bodies to an expansion, with its checks."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsplit.arrays import as_float_array, as_floats, guarded, is_concrete, require, whole_number
from jaxsplit.models import Model, refuse_foreign
from jaxsplit.orbits.bodies import Bodies
from jaxsplit.potentials import poisson, shells
from jaxsplit.potentials.centres import as_centre, place_of
from jaxsplit.potentials.expansion import Timeline, expansion, in_time, timeline_through
from jaxsplit.potentials.galaxies import moving
from jaxsplit.potentials.harmonics import SYMMETRIES, terms_of
from jaxsplit.potentials.poisson import SPACING, Radial
from jaxsplit.potentials.potential import Potential
from jaxsplit.state import Solution, State
from jaxsplit.tracing.compiling import compiled_for, own_settings
from jaxsplit.tracing.function import Function
from jaxsplit.tracing.jaxprs import reads_first_input
from jaxsplit.tracing.traced import Traced
from jaxsplit.trees import row_at, shapes
from jaxsplit.warn import warn

_MOST_DEGREES = 30
_MOST_TIMES = 4096
_ROUGH = 0.02  # an error of the force that is worth a warning
_SAMPLED_BODIES = 20_000  # to see where the middle is


def _in_splines(rows: Any, middle: Array, to_coefficients: Array | None) -> Radial:
    if to_coefficients is not None:
        rows = [jnp.tensordot(to_coefficients.astype(a.dtype), a, 1) for a in rows]
    return poisson.with_ends(rows[0], rows[1], middle)


@compiled_for(0, 1)
def _of_density(
    lmax: int, symmetry: Any, source: Function, times: Any, scale: Any, *matrices: Any
) -> tuple[Radial, Array]:
    """The expansion, and the mass in each shell at each time."""
    real, terms = matrices[0].dtype, terms_of(lmax, symmetry)
    zero, origin = jnp.zeros((), real), jnp.zeros(3, real)
    if times is None and reads_first_input(source, zero, origin):
        raise ValueError(
            "the density changes in time: give times=, at which to expand it. For one moment t0, "
            "give lambda t, x: density(t0, x)"
        )
    density = Traced.of(lambda t, x: source.like(zero, t, x), zero, origin)
    times = zero[None] if times is None else times.astype(real)
    middle = shells.middle_of_density(density, times[len(times) // 2], scale).astype(real)

    def row(t: Array) -> tuple[Array, ...]:
        found = shells.shells_of_density(density, t, middle, terms, lmax)
        return *poisson.solved(found, middle, terms, matrices[:2]), found[:, 0, 0]

    *rows, masses = lax.map(row, times)
    return _in_splines(rows, middle, matrices[2]), masses


@compiled_for(0, 1)
def _of_bodies(
    lmax: int, symmetry: Any, gm: Array, x: Array, centres: Array, *matrices: Any
) -> Radial:
    terms, gm = terms_of(lmax, symmetry), jnp.broadcast_to(gm, x.shape[:-1])
    middle = shells.middle_of_bodies(gm[0], x[0] - centres[0])

    def row(given: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        found = shells.shells_of_bodies(given[0], given[1] - given[2], middle, terms)
        return poisson.solved(found, middle, terms, matrices[:2])

    return _in_splines(lax.map(row, (gm, x, centres)), middle, matrices[2])


def _timeline(times: Any, name: str) -> tuple[Timeline | None, np.ndarray | None]:
    """For times in any order, with the matrix from rows in that order to coefficients."""
    if not is_concrete(times):
        raise ValueError(f"{name} are traced, but they shape the splines: give times= in NumPy")
    times = np.asarray(times, float)
    if times.ndim != 1 or not 0 < len(np.unique(times)) == len(times) <= _MOST_TIMES:
        raise ValueError(f"{name} must be a flat list of 1 to {_MOST_TIMES:,} different times")
    require(np.isfinite, f"{name} must be finite", times)
    if len(times) == 1:
        return None, None
    order = np.argsort(times)
    timeline, matrix = timeline_through(times[order])
    return timeline, matrix[:, np.argsort(order)]


def _check_density(masses: np.ndarray, splines: np.ndarray, degrees: np.ndarray) -> None:
    if not np.isfinite(masses).all():
        raise ValueError(
            "the density is NaN or infinite somewhere. It is called from 1e-10 to 1e10 times its "
            "own scale (1e-6 to 1e6 in float32): let it be 0 where it has no mass"
        )
    within = np.cumsum(abs(masses), 1)
    if not within.any():
        raise ValueError("the density is 0 wherever it was sampled: give its size as scale=")
    if ((masses[:, 1] > 0) & (masses[:, 1] >= 0.99 * masses[:, 40])).any():
        raise ValueError("the density has no finite mass: its cusp must be shallower than r⁻³")
    jumps = abs(np.diff(masses, 2))[:, 100:-30] / 2
    if (jumps > _ROUGH * within[:, 132:]).any():
        warn(
            "the density changes sharply within 4% in radius, so that forces may be off by several "
            "percent: give it a softer edge"
        )
    if (lmax := degrees.max()) >= 2:
        last = np.where(degrees >= lmax - 1, splines, 0)
        share = (lmax + 1) * np.sqrt((last * last).sum((2, 3))) * SPACING
        # Where there is hardly any pull, as in a hollow, its relative error does not matter.
        rises = abs(splines[:, :, 0, 0])
        if (share > _ROUGH * np.maximum(rises, 1e-3 * rises.max())).any():
            warn(
                f"the density is too flat or lumpy for lmax={lmax}, whose last terms make over "
                f"{_ROUGH:.0%} of the force: raise lmax, or add a disc as a potential of its own"
            )


def _most_symmetric(radial: Radial, lmax: int, symmetry: Any) -> tuple[Radial, Any]:
    """Without the harmonics that are only rounding, as each costs time in every step."""
    terms, splines = terms_of(lmax, symmetry), np.asarray(radial.splines)
    # Rounding far out leaves a uniform field in a core, so it is judged by the pull out there.
    radii = np.exp(SPACING * np.arange(splines.shape[1]))[:, None, None]
    pulls = np.maximum.accumulate((abs(splines[:, :, :1, :1]) / radii)[:, ::-1], 1)[:, ::-1]
    least = np.finfo(splines.dtype).eps ** 0.65 * pulls * radii
    listed = list(zip(*(a.ravel().tolist() for a in terms), strict=True))
    present = np.flatnonzero((abs(splines) > least).any((0, 1)))
    found = next(
        s for s, keeps in SYMMETRIES.items() if all(keeps(*listed[i][:3]) for i in present)
    )
    kept = terms_of(lmax, found)
    places = [listed.index((*term, 1)) for term in zip(*(a.flat for a in kept[:3]), strict=True)]
    splines = splines.reshape(*splines.shape[:2], -1)[:, :, np.reshape(places, kept.degree.shape)]
    return radial._replace(splines=jnp.asarray(splines * kept.is_used.astype(splines.dtype))), found


def _from_density(
    source: Callable[..., Any], lmax: int, symmetry: Any, times: Any, scale: Any
) -> Potential:
    if isinstance(source, Model):
        raise TypeError("source must be a density, not a potential or a force: give its .density")
    if getattr(source, "__func__", None) is Potential.density:  # so its numbers compile nothing
        source = jax.tree_util.Partial(Potential.density, source.__self__)  # type: ignore[attr-defined]
    times = None if times is None else as_float_array(times, "times")
    timeline, to_coefficients = (None, None) if times is None else _timeline(times, "times")
    if scale is not None:
        scale = as_float_array(scale, "scale")
        scale = guarded(scale, lambda a: a > 0, "scale must be positive", scale).reshape(())
    matrices = *poisson.operators(lmax, jnp.result_type(float)), to_coefficients
    function = Function.of("density(t, x)", source)
    radial, masses = _of_density(lmax, symmetry, function, times, scale, *matrices)
    if is_concrete(radial.splines):
        degrees = terms_of(lmax, symmetry).degree
        _check_density(np.asarray(masses), np.asarray(radial.splines), degrees)
        radial, symmetry = _most_symmetric(radial, lmax, symmetry)
    return expansion(lmax, symmetry, radial, timeline)


def _check_bodies(gm: np.ndarray, x: np.ndarray, centres: np.ndarray) -> None:
    is_there = np.broadcast_to(gm != 0, x.shape[:-1])
    if not (np.isfinite(gm).all() and (np.isfinite(x).all(-1) | ~is_there).all()):
        raise ValueError(
            "a body that has mass holds NaN or infinity: leave out such bodies or rows"
        )
    stride = -(-x.shape[1] // _SAMPLED_BODIES)
    for row in np.unique(np.linspace(0, len(x) - 1, 5).astype(int)):
        places = x[row, ::stride][is_there[row, ::stride]] - centres[row]
        middle = np.median(places, 0) if len(places) else np.zeros(3)
        size = np.median(np.linalg.norm(places - middle, axis=1)) if len(places) else 0
        if np.linalg.norm(middle) > size * (0.2 + 5 / np.sqrt(max(len(places), 1))):
            return warn(
                f"the bodies lie about {(middle + centres[row]).round(6).tolist()}, far from the "
                "centre of the expansion, which is then poor: give their densest place as centre="
            )


@own_settings()
def _spline_of_places(timeline: Timeline, coefficients: Array, t: Any) -> Array:
    timeline, coefficients = jax.tree.map(jnp.asarray, (timeline, coefficients))
    return in_time(timeline, t, lambda row: row_at(coefficients, row))


def _from_bodies(
    source: Any, lmax: int, symmetry: Any, times: Any, centre: Any, masses: Any, G: Any
) -> Potential:
    own = {"masses": getattr(source, "masses", None), "G": getattr(source, "G", None)}
    masses, G = (own[name] if a is None else a for name, a in (("masses", masses), ("G", G)))
    if masses is None or G is None:
        raise ValueError(
            f"a {type(source).__name__} holds neither G nor, unless bodies merge, the masses: give "
            "masses= and G=, as to nbody"
        )
    if isinstance(source, Solution) and source.masses is not None:
        masses = source.masses
    state = source.state if isinstance(source, Bodies) else source
    state = state.state() if isinstance(state, Solution) else state
    shape: tuple[int, ...] = getattr(state.x, "shape", ())
    if len(shape) not in (2, 3) or shape[-1] != 3 or not state.x.size:
        raise ValueError(f"x has shape {shapes(state.x)}: give (N, 3), or (times, N, 3)")
    (x,) = as_floats(x=state.x)
    gm = (as_float_array(G, "G") * as_float_array(masses, "masses")).astype(x.dtype)
    if gm.shape not in ((), shape[-2:-1], shape[:-1]):
        raise ValueError(f"masses has shape {gm.shape}: give one, or one for each of {shape[-2]}")
    x, times = x.reshape(-1, *shape[-2:]), as_float_array(state.t if times is None else times)
    if times.size != len(x):
        raise ValueError(f"there are {len(x)} rows but {times.size} time(s): give one for each")
    times = times.reshape(-1)
    timeline, matrix = _timeline(times, "the times") if len(x) > 1 else (None, None)

    centre = as_centre(centre)
    if getattr(centre, "shape", None) == (len(x), 3):
        centres = centre
        centre = centres[0]
        if timeline is not None:
            centre = jax.tree_util.Partial(_spline_of_places, timeline, matrix @ centres)
    elif centre is None:
        centres = np.zeros((len(x), 3))
    else:
        centres = jax.vmap(lambda t: place_of(centre, t, jnp.zeros(3, x.dtype)))(times)
    centres = centres.astype(x.dtype)
    if all(map(is_concrete, (gm, x, centres))):
        _check_bodies(*map(np.asarray, (gm, x, centres)))
    radial = _of_bodies(lmax, symmetry, gm, x, centres, *poisson.operators(lmax, x.dtype), matrix)
    potential = expansion(lmax, symmetry, radial, timeline)
    return potential if centre is None else moving(potential, centre)


def multipole(
    source: Callable[..., Any] | Bodies | State | Solution,
    lmax: int = 8,
    *,
    symmetry: str | None = None,
    times: Any = None,
    scale: Any = None,
    centre: Any = None,
    masses: Any = None,
    G: Any = None,
) -> Potential:
    """The potential of a density or of bodies, as a sum of spherical harmonics.

    It suits haloes, bulges and bars, and not thin discs. It has derivatives by the numbers that the
    density uses, and by the bodies' masses and positions.

    Args:
        source: A function of `(t, x)` that gives G times the density at one position, such as a
            potential's `.density`. Or `Bodies`, a `State` with x of shape (N, 3), or the rows of a
            run, between which the potential then changes smoothly. It is NaN outside their span.
        lmax: The highest degree, up to 30.
        symmetry: `"spherical"`, `"axisymmetric"` or `"triaxial"` averages the source to that
            symmetry, which makes steps faster and bodies less noisy. Each has the mirror z = 0.
            Outside `jit` and derivatives, a density's own symmetry is found unasked.
        times: Those at which to expand a density that changes. For rows, their own by default.
        scale: A radius within a factor of 1,000 of those that matter. It is found by default,
            except for a pure power law, where it is 1.
        centre: Where the bodies are densest, if that is not the origin: as `moving` takes it, or
            one position for each row.
        masses: Those of the bodies, where the source does not hold them.
        G: The constant of gravity, likewise.

    Examples:
        >>> def density(t, x):
        ...     m = jnp.sqrt(x[0] ** 2 + x[1] ** 2 + (x[2] / 0.7) ** 2)
        ...     return 1 / (2 * jnp.pi * 0.7 * m * (1 + m) ** 3)
        >>> print(js.potentials.multipole(density).circular_speed(1.0).round(2))
        0.53
    """
    lmax = whole_number("lmax", lmax, 0, _MOST_DEGREES)
    if not isinstance(symmetry, str | None) or symmetry not in SYMMETRIES:
        raise ValueError(f"symmetry is {symmetry!r}: give {', '.join(map(repr, SYMMETRIES))}")
    refuse_foreign(source, "source")
    if isinstance(source, Bodies | State | Solution):
        if scale is not None:
            raise ValueError("scale= is for a density: bodies show their own")
        return _from_bodies(source, lmax, symmetry, times, centre, masses, G)
    if not callable(source):
        raise TypeError(
            f"source must be a density(t, x), Bodies, a State or a Solution, not "
            f"{type(source).__name__}"
        )
    if any(option is not None for option in (centre, masses, G)):
        raise ValueError(
            "centre=, masses= and G= are for bodies. A density includes G and lies about the "
            "origin, from which potentials.moving can carry the result"
        )
    return _from_density(source, lmax, symmetry, times, scale)
