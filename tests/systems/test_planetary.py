import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import rebound
from scipy.optimize import brentq

import jaxsplit as js
from examples import orbit_tools

# The third body is a test particle. One set of shapes lets the tests share compiled programs.
MASSES = np.array([1.0, 2e-3, 0.0, 1e-3])
TS = np.array([-7.3, 30.0])


@pytest.fixture(scope="module")
def start():
    """Three eccentric, inclined orbits, seen from a frame that is off centre and moving."""
    x = [[0, 0, 0], [0.7, 0, 0], [0, -1.7, 0.3], [-2.8, 0, 0.1]]
    v = [[0, 0, 0], [0, 1.36, 0], [0.8, 0, 0.1], [0.05, -0.65, 0.05]]
    return js.State(np.add(x, [5, -3, 1]), np.add(v, [0.1, 0.2, -0.3]))


def ias15(masses, state, t, drag=0.0):
    def slow_down(_):
        for p in sim.particles:
            p.ax, p.ay, p.az = np.array([p.ax, p.ay, p.az]) - drag * np.array(p.vxyz)

    sim = rebound.Simulation()
    for m, (x, y, z), (vx, vy, vz) in zip(masses, state.x, state.v, strict=True):
        sim.add(m=m, x=x, y=y, z=z, vx=vx, vy=vy, vz=vz)
    if drag:
        sim.additional_forces, sim.force_is_velocity_dependent = slow_down, 1
    sim.integrate(t)
    return np.array([[p.xyz, p.vxyz] for p in sim.particles]).swapaxes(0, 1)


@pytest.mark.slow
def test_planetary_nbody_and_rebound_give_the_same_motion_in_the_users_frame(start):
    expected = np.stack([ias15(MASSES, start, t) for t in TS], axis=1)
    for system in js.planetary(MASSES), js.nbody(MASSES):
        run = js.integrate(system, start, TS, dt=0.05)
        np.testing.assert_allclose([run.x, run.v], expected, rtol=0, atol=1e-11)


@pytest.mark.parametrize(
    "count", [5, pytest.param(6, marks=pytest.mark.slow), pytest.param(9, marks=pytest.mark.slow)]
)
@pytest.mark.unoptimized
def test_a_few_planets_and_two_particles_at_one_place_move_as_in_rebound(count):
    masses = np.r_[1, 1e-4 * np.arange(1, count - 2), 0, 0]
    rank = np.minimum(np.arange(count - 1.0), count - 3)
    start = js.orbits.from_planets(masses, 1.6**rank, 0.05, 0.1, rank, 2 * rank, 3 * rank)
    twice = jax.tree.map(lambda a: np.array([a, a]), (start.x, start.v))
    system = js.planetary(masses, n_massive=count)
    alone = js.integrate(system, start, 20.0, dt=0.1).x
    together = js.integrate_batch(system, js.State(*twice), 20.0, dt=0.1).x
    without_twin = js.State(start.x[:-1], start.v[:-1])
    wanted = ias15(masses[:-1], without_twin, 20.0)[0][[*range(count - 1), -1]]
    np.testing.assert_allclose([alone, *together], [wanted] * 3, rtol=0, atol=1e-11)


def test_two_bodies_move_exactly_at_any_step():
    masses = np.array([1.0, 0.3])
    x, v = np.array([[0, 0], [0.01, 0.0]]), np.array([[0, 0], [0, np.sqrt(1.3 * 1.99 / 0.01)]])
    run = js.integrate(js.planetary(masses, min_distance=1e-3), js.State(x, v), 50.0, dt=17.0)
    n = np.sqrt(1.3)  # a = 1 and e = 0.99
    anomaly = brentq(lambda E: E - 0.99 * np.sin(E) - 50 * n, 0, 100, xtol=1e-14)
    expected = [np.cos(anomaly) - 0.99, np.sqrt(1 - 0.99**2) * np.sin(anomaly)]
    np.testing.assert_allclose(run.x[1] - run.x[0], expected, atol=1e-9)
    np.testing.assert_allclose(masses @ run.x, masses @ (x + 50 * v), atol=1e-11)


@pytest.mark.slow
def test_the_plain_map_has_second_order_and_an_error_as_small_as_the_planets(start):
    def error(scale, dt):
        masses = MASSES * [1, scale, scale, scale]
        run = js.integrate(js.planetary(masses), start, TS, dt=dt, method="r2")
        return np.abs(run.x[1] - ias15(masses, start, TS[1])[0]).max()

    assert np.log2(error(0.1, 0.1) / error(0.1, 0.05)) == pytest.approx(2, abs=0.2)
    assert np.log10(error(0.1, 0.1) / error(0.01, 0.1)) == pytest.approx(1, abs=0.2)


@pytest.mark.slow
def test_an_extra_force_acts_in_the_users_frame(start):
    system = js.planetary(MASSES, extra=js.forces.linear_drag(2e-3))
    run = js.integrate(system, start, TS[1], dt=0.05)
    np.testing.assert_allclose(
        [run.x, run.v], ias15(MASSES, start, TS[1], 2e-3), rtol=0, atol=1e-10
    )


@pytest.mark.slow
def test_many_test_particles_move_as_each_would_alone(start):
    radius, angle = np.linspace(6, 9, 300)[:, None], np.arange(300)
    outward = np.column_stack([np.cos(angle), np.sin(angle), 0 * angle])
    x = np.vstack([start.x, start.x[0] + radius * outward])
    v = np.vstack([start.v, start.v[0] + np.cross([0, 0, 1], outward) / np.sqrt(radius)])
    masses = np.r_[MASSES, np.zeros(300)]
    run = js.integrate(js.planetary(masses), js.State(x, v), 5.0, dt=0.05)
    some = [0, 1, 2, 3, 4, 303]
    expected, _ = ias15(masses[some], js.State(x[some], v[some]), 5.0)
    np.testing.assert_allclose(np.asarray(run.x)[some], expected, rtol=0, atol=1e-11)


@pytest.mark.slow
def test_gradients_by_mass_and_position_match_differences_of_rebound(start):
    mass, shift = np.eye(4)[1], np.outer(np.eye(4)[3], [1, 0, 0])

    def final_y(p):
        state = js.State(start.x + p[1] * shift, start.v)
        return js.integrate(js.planetary(MASSES + p[0] * mass), state, 10.0, dt=0.1).x[2, 1]

    def reference(p):
        return ias15(MASSES + p[0] * mass, js.State(start.x + p[1] * shift, start.v), 10.0)[0, 2, 1]

    expected = [(reference(d) - reference(-d)) / 2e-6 for d in 1e-6 * np.eye(2)]
    np.testing.assert_allclose(jax.jit(jax.grad(final_y))(jnp.zeros(2)), expected, rtol=1e-6)


@pytest.mark.parametrize(("sideways", "collides"), [(0.0, True), (0.05, True), (0.3, False)])
def test_a_pass_by_the_star_between_steps_is_a_collision(sideways, collides):
    # The pericentre distances are 0, 0.0013 and 0.047.
    fall = js.State([[0.0, 0.0], [1.0, 0.0]], [[0.0, 0.0], [0.0, sideways]])
    run = js.integrate(js.planetary([1.0, 1e-9], min_distance=0.01), fall, 3.0, dt=0.3)
    assert run.status == (js.Status.COLLISION if collides else js.Status.DONE)


def test_a_massless_star_is_refused():
    with pytest.raises(ValueError, match="put the star first"):
        js.planetary([0.0, 1.0])


@pytest.mark.slow
def test_the_outer_solar_system_keeps_its_energy_for_100_000_years(data_file):
    data = json.loads(data_file("outer_solar_system.json").read_text())
    system = js.planetary(data["masses"], G=data["G"])
    ts = np.r_[data["check"]["t"], np.linspace(0, 365.25e5, 1001)]
    run = js.integrate(system, js.State(data["positions"], data["velocities"]), ts, dt=250.0)
    np.testing.assert_allclose(run.x[0], data["check"]["ias15_positions"], rtol=0, atol=1e-8)
    energy = np.asarray(js.energy(system, run))
    assert np.abs(energy / data["check"]["initial_energy"] - 1).max() < 1e-12


@pytest.mark.slow
def test_relativity_brings_mercury_within_10_km_of_the_ephemeris(data_file):
    path = data_file("solar_system/planets_2010.csv")
    mercury = np.loadtxt(path, delimiter=",", skiprows=1, usecols=(2, 3, 4))[1]
    _, masses, G, state = js.orbits.solar_system()

    def miss(c):
        system = js.planetary(masses, G=G, extra=js.forces.post_newtonian(G * masses[0], c))
        run = js.integrate(system, state, np.linspace(0, 3653, 200), dt=4.0)
        return np.linalg.norm(run.x[-1, 1] - mercury) * 149_597_870.7

    assert miss(np.inf) == pytest.approx(1826, abs=1)
    assert miss(js.orbits.C["au-day"]) < 10


@pytest.mark.slow
def test_relativity_turns_mercurys_perihelion_by_43_arcseconds_a_century():
    assert orbit_tools.perihelion_gain(100) == pytest.approx(42.98, abs=0.05)
