"""The extent of orbits, tidal streams, and a satellite that falls in."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import assert_close
from scipy.integrate import solve_ivp

import jaxsplit as js
from jaxsplit.analysis.hosts import centre_function
from jaxsplit.analysis.streams import _MEAN, _SPREAD, _released
from jaxsplit.potentials.centres import components_of, weights_of_centres

SUN = js.conservative(js.potentials.point_mass(1.0))
HALO = js.conservative(js.potentials.logarithmic(1.0))
CLUSTER = js.State([1.0, 0, 0], [0, 1.0, 0])
RELEASED = np.linspace(-20, -1, 64)


def test_the_extent_of_kepler_orbits_is_that_of_their_elements():
    e, inc, peri = np.array([0.1, 0.6, 0.99]), 0.7, 0.4
    stars = js.State(*js.orbits.from_elements(1.0, 1.0, e, inc, 0.3, peri, 2.0))
    found = js.orbits.extent(SUN, stars, -7.0)
    highest = np.sin(inc) * (e * np.sin(peri) + np.sqrt(1 - (e * np.cos(peri)) ** 2))
    np.testing.assert_allclose(found, [1 - e, 1 + e, e, highest], rtol=1e-8)


@pytest.mark.slow
@pytest.mark.unoptimized
def test_the_pericentre_has_its_exact_derivative():
    def pericentre(speed):
        return js.orbits.extent(SUN, js.State(jnp.array([1.0, 0]), speed * jnp.eye(2)[1]), 4.0)[0]

    assert_close(jax.grad(pericentre)(0.8), 4 * 0.8 / (2 - 0.8**2) ** 2, 1e-7)


def test_extent_takes_any_leading_axes():
    speeds = np.linspace(0.5, 1, 6).reshape(3, 2)
    stars = js.State(np.ones((3, 2, 1)) * [1, 0, 0], speeds[..., None] * [0, 1, 0])
    found = js.orbits.extent(SUN, stars, 7.0)
    np.testing.assert_allclose(found.pericentre, speeds**2 / (2 - speeds**2), rtol=1e-8)


@pytest.mark.slow
def test_extent_meets_a_short_push_and_a_turning_point_just_before_a_jump():
    def force(t, x):
        return jnp.where((t > 50) & (t < 52.1), -1.0, 0) * jnp.eye(2)[0]

    found = js.orbits.extent(js.newtonian(force), js.State([1.0, 0], [2.0, 0]), 100.0)
    assert_close(found.apocentre, 103, 1e-11)


def test_extent_refuses_many_bodies_by_name():
    with pytest.raises(TypeError, match="single particles"):
        js.orbits.extent(js.nbody([1.0, 1.0]), js.State(np.eye(2), np.eye(2)), 1.0)


@pytest.mark.slow
def test_the_globular_clusters_go_where_galpy_takes_them():
    from astropy.coordinates import SkyCoord
    from galpy.orbit import Orbit

    from benchmarks.globular_clusters import SUN, T_END, with_galpy

    clusters = Orbit.from_name("MW globular clusters", ro=8.0, vo=220.0)[::10]
    start = js.io.from_astropy(SkyCoord(clusters.SkyCoord().frame), "kpc-myr", frame=SUN)
    galaxy = js.conservative(js.potentials.milky_way("MWPotential2014"))
    found = js.integrate_batch(galaxy, start, T_END).x
    np.testing.assert_allclose(found, with_galpy(clusters, 1e-14), atol=1e-4)


@pytest.mark.slow
def test_a_stream_starts_two_tidal_radii_out_and_its_inner_tail_leads():
    fresh = js.orbits.stream(HALO, CLUSTER, 1e-6, np.zeros(64))
    offsets = (fresh.x[:, 0] - 1) / (1e-6 / 2) ** (1 / 3)  # Jacobi's radius in a flat curve
    np.testing.assert_allclose([offsets[::2].mean(), offsets[1::2].mean()], [-2, 2], atol=0.25)
    tails = js.orbits.stream(HALO, CLUSTER, 1e-6, RELEASED)
    assert tails.x[:48:2, 1].mean() > 0.05 and tails.x[1:48:2, 1].mean() < -0.05


@pytest.mark.slow
@pytest.mark.unoptimized
def test_a_stream_has_derivatives_by_the_halo():
    @jax.jit
    def thickness(q):
        halo = js.conservative(js.potentials.logarithmic(1.0, q=q))
        cluster = CLUSTER.replace(v=np.array([0, 0.9, 0.3]))
        return jnp.sum(js.orbits.stream(halo, cluster, 1e-6, RELEASED).x[:, 2] ** 2)

    estimate = (thickness(0.9 + 1e-5) - thickness(0.9 - 1e-5)) / 2e-5
    assert_close(jax.grad(thickness)(0.9), estimate, 1e-6)


def test_a_particle_cannot_be_released_after_the_stream_is_wanted():
    with pytest.raises(ValueError, match="released after"):
        js.orbits.stream(HALO, CLUSTER, 1e-6, [-1.0, 1.0])


@pytest.mark.slow
@pytest.mark.unoptimized
def test_a_star_feels_a_satellite_that_is_carried_along_its_path():
    host = js.potentials.logarithmic(1.0)
    force = js.forces.from_potential(host) + js.forces.dynamical_friction(0.05, host, radius=0.2)
    satellite, star = js.State([3.0, 0, 0], [0, 0.7, 0.2]), js.State([0, 2.0, 0], [-1.0, 0, 0])
    infall = js.path(js.velocity_dependent(force), satellite, 6.0, tol=1e-10)
    cloud = js.potentials.moving(js.potentials.plummer(0.05, 0.3), infall)
    found = js.integrate(js.conservative(host + cloud), star, 6.0, tol=1e-10)
    force = jax.jit(force)

    def rates(t, y):
        X, V, x, v = y.reshape(4, 3)
        pull = 0.05 * (X - x) / ((X - x) @ (X - x) + 0.09) ** 1.5
        return np.r_[V, force(t, X, V), v, pull - x / (x @ x)]

    start = np.r_[satellite.x, satellite.v, star.x, star.v]
    wanted = solve_ivp(rates, (0, 6), start, "DOP853", rtol=1e-12, atol=1e-12).y[6:9, -1]
    np.testing.assert_allclose(found.x, wanted, atol=1e-8)


def drifting(potential, place, u):
    return js.potentials.moving(potential, jax.tree_util.Partial(line, place, u))


def line(place, u, t):
    return place + u * t


def released(system, progenitor, centre=None):
    """The particles as they leave a progenitor that is at the same place at each time."""
    orbit = js.State(np.tile(progenitor.x, (4, 1)), np.tile(progenitor.v, (4, 1)), np.zeros(4))
    offsets = np.random.default_rng(0).normal(size=(4, 4))
    particles = _released(system, centre_function(centre), orbit, 1e-6, offsets)
    return np.array([particles.x - progenitor.x, particles.v - progenitor.v])


PLACE, DRIFT = np.array([3.0, -2.0, 5.0]), np.array([0.3, 0.5, -0.4])


@pytest.mark.unoptimized
def test_a_stream_leaves_along_the_line_to_the_galaxy_that_it_orbits():
    dwarf, moved = js.potentials.logarithmic(1.0), js.State(CLUSTER.x + PLACE, CLUSTER.v + DRIFT)
    wanted = released(HALO, CLUSTER)
    # The giant is far heavier, but its tide at the cluster is only 1e-6 of the dwarf's.
    giant = js.potentials.moving(js.potentials.point_mass(1e6), [0.0, 1e4, 0.0])
    found = released(js.conservative(giant + drifting(dwarf, PLACE, DRIFT)), moved)
    assert_close(found, wanted, 1e-6)
    opaque = js.conservative(lambda t, x: dwarf(t, x - PLACE - DRIFT * t))
    assert_close(released(opaque, moved, lambda t: PLACE + DRIFT * t), wanted, 1e-12)


@pytest.mark.slow
@pytest.mark.unoptimized
def test_a_stream_in_a_moving_galaxy_is_the_same_stream_or_else_says_why_not():
    halo, options = js.potentials.logarithmic(1.0), {"dt": 0.05, "method": "r4", "check": False}

    def stream(potential, place, u):
        cluster = js.State(CLUSTER.x + place, CLUSTER.v + u)
        return js.orbits.stream(js.conservative(potential), cluster, 1e-6, RELEASED, **options).x

    still = stream(drifting(halo, 0 * PLACE, 0 * DRIFT), 0, 0)
    assert_close(stream(drifting(halo, PLACE, DRIFT), PLACE, DRIFT) - PLACE, still, 1e-10)
    with pytest.warns(RuntimeWarning, match="give centre="):
        stream(lambda t, x: halo(t, x - 0.01 * DRIFT * t), 0, 0.01 * DRIFT)


@pytest.mark.slow
@pytest.mark.unoptimized
def test_extent_is_measured_from_a_host_that_accelerates_and_not_from_its_satellite():
    def centre(t):
        return PLACE + DRIFT * (t + t * t / 2)

    e, inc, peri = np.array([0.1, 0.6, np.nan]), 0.7, 0.4
    x, v = jax.jit(js.orbits.from_elements)(1.0, 1.0, e, inc, 0.3, peri, 2.0)
    satellite = drifting(js.potentials.plummer(1e-12, 1.0), PLACE + 1, 0 * DRIFT)
    host = js.potentials.moving(js.potentials.point_mass(1.0), centre)
    system = js.conservative(satellite + host + (lambda t, x: -x @ DRIFT))
    found = js.orbits.extent(system, js.State(x + PLACE, v + DRIFT), -7.0, invalid="flag")
    highest = np.sin(inc) * (e * np.sin(peri) + np.sqrt(1 - (e * np.cos(peri)) ** 2))
    np.testing.assert_allclose(found, [1 - e, 1 + e, e, highest], rtol=1e-7)


@pytest.mark.slow
@pytest.mark.unoptimized
def test_extent_doubts_that_a_users_drifting_potential_is_at_the_origin():
    well = js.conservative(lambda t, x, u: jnp.sum((x - u * t) ** 2) / 2, DRIFT)
    with pytest.warns(RuntimeWarning, match="give centre="):
        js.orbits.extent(well, CLUSTER, 1.0, dt=0.1)


@pytest.mark.unoptimized
def test_the_centre_of_two_like_galaxies_is_that_of_their_mass():
    pair = sum(js.potentials.moving(js.potentials.point_mass(m), m * PLACE) for m in (2.0, 3.0))
    weights = jax.jit(lambda p: weights_of_centres(components_of(p), 0.0, CLUSTER.x))(pair)
    np.testing.assert_allclose(weights, [0.4, 0.6])


@pytest.mark.slow
@pytest.mark.unoptimized
def test_a_batch_of_parameters_shares_the_centre_that_extent_is_given():
    wells = js.conservative(lambda t, x, k: k * jnp.sum((x - PLACE) ** 2) / 2, np.array([1.0, 4.0]))
    stars = js.State(PLACE + [[1, 0, 0], [0, 0, 0]], [[0, 2.0, 0], [0, 0, 0]])
    found = js.orbits.extent(wells, stars, 4.0, in_axes=(0, 0, None), centre=PLACE, dt=0.05)
    np.testing.assert_allclose(np.transpose(found), [[1, 2, 1 / 3, 0], [0, 0, 0, 0]], atol=1e-9)


@pytest.mark.slow
def test_a_stream_feels_its_progenitor_as_galas_does():
    import astropy.units as u
    import gala.dynamics as gd
    import gala.potential as gp
    from gala.dynamics import mockstream
    from gala.units import galactic

    G, times = js.orbits.G["kpc-myr"], np.linspace(-600, 0, 31)
    host, own = js.potentials.nfw(G * 6e11, 16.0), js.potentials.plummer(G * 1e6, 0.03)
    start, released = js.State([15.0, 0, 3], [0, 0.15, 0.06], -600.0), np.repeat(times, 2)
    system, options = js.conservative(host), {"t": 0.0, "tol": 1e-11}
    ours = js.orbits.stream(system, start, G * 1e6, released, own_potential=own, **options)
    bare = js.orbits.stream(system, start, G * 1e6, released, **options)
    # gala is handed our particles as they leave, since its random numbers are others.
    orbit = js.integrate(system, start, released, tol=1e-11).state()
    offsets = np.tile([[-1], [1]], (31, 1)) * np.random.default_rng(0).normal(
        _MEAN, _SPREAD, (62, 4)
    )
    leaving = _released(system, None, orbit, G * 1e6, offsets)

    class Given(mockstream.FardalStreamDF):
        def sample(self, *args, **options):
            x, v = np.array(leaving.x).T * u.kpc, np.array(leaving.v).T * u.kpc / u.Myr
            return gd.MockStream(x, v, release_time=released * u.Myr, lead_trail=["l", "t"] * 31)

    generator = mockstream.MockStreamGenerator(
        Given(),
        gp.Hamiltonian(gp.NFWPotential(6e11, 16.0, units=galactic)),
        progenitor_potential=gp.PlummerPotential(1e6, 0.03, units=galactic),
    )
    place = gd.PhaseSpacePosition(start.x * u.kpc, start.v * u.kpc / u.Myr)
    tight = {"atol": 1e-13, "rtol": 1e-13}
    theirs = generator.run(place, 1e6 * u.Msun, t=times, Integrator_kwargs=tight)[0].xyz.value.T
    np.testing.assert_allclose(ours.x, theirs, atol=1e-5)
    assert np.abs(bare.x - theirs).max() > 0.1


@pytest.mark.slow
@pytest.mark.unoptimized
def test_a_progenitor_sinks_by_friction_and_its_stars_do_not():
    host, times = js.potentials.logarithmic(1.0), np.array([-6.0, -6.0])
    drag = js.forces.dynamical_friction(0.02, host, coulomb_log=3.0, dispersion=0.7)
    sinking = js.velocity_dependent(js.forces.from_potential(host) + drag)
    own = js.potentials.plummer(1e-5, 0.01)
    start = js.integrate(sinking, CLUSTER, -6.0).state()
    leaving = js.orbits.stream(HALO, start, 1e-5, times)
    ours = js.orbits.stream(sinking, CLUSTER, 1e-5, times, own_potential=own)
    force = jax.jit(js.forces.from_potential(host) + drag)

    def rates(t, y):
        X, V, x, v = y.reshape(4, 3)
        return np.r_[
            V, force(t, X, V), v, 1e-5 * (X - x) / ((X - x) @ (X - x) + 1e-4) ** 1.5 - x / (x @ x)
        ]

    first = np.r_[start.x, start.v, leaving.x[0], leaving.v[0]]
    wanted = solve_ivp(rates, (-6, 0), first, "DOP853", rtol=1e-11, atol=1e-11).y[6:9, -1]
    np.testing.assert_allclose(ours.x[0], wanted, atol=1e-7)


@pytest.mark.slow
@pytest.mark.unoptimized
def test_a_stream_in_a_galaxy_that_recoils_is_that_in_the_galaxys_own_frame():
    host, cloud = js.potentials.hernquist(4.0, 1.0), js.potentials.plummer(0.5, 0.5)
    pull, tug = map(js.forces.from_potential, (host, cloud))

    def mutual(t, x, v):
        return jnp.stack([tug(t, x[0] - x[1], v[0]), pull(t, x[1] - x[0], v[1])])

    both = js.path(
        js.velocity_dependent(mutual),
        js.State([[0, 0, 0], [4.0, 0, 1]], [[0, 0, 0], [0, 1.0, 0]]),
        -20.0,
    )
    pair = js.potentials.moving(host, both, body=0) + js.potentials.moving(cloud, both, body=1)
    found = js.orbits.stream(js.conservative(pair), CLUSTER, 1e-6, RELEASED)

    def from_host(t, x):
        apart = both(t).x[1] - both(t).x[0]
        return pull(t, x, x) + tug(t, x - apart, x) - tug(t, -apart, x)

    wanted = js.orbits.stream(js.newtonian(from_host), CLUSTER, 1e-6, RELEASED, centre=[0, 0, 0])
    assert np.linalg.norm(both(-20.0).x[0]) > 1
    assert_close(found.x, wanted.x, 1e-7)
