"""Rounding does not spoil a close pass; or if it does, the run says so."""

import jax.numpy as jnp
import numpy as np
import pytest
from common import gravity

import jaxsplit as js

PAIR, TEN_TURNS = js.nbody([1.0, 1e-3]), 20 * np.pi / 1.001**0.5
slow = pytest.mark.slow


def eccentric_pair(pericentre, shift=0.0):
    speed = (1.001 * pericentre / (2 - pericentre)) ** 0.5
    return js.State([[shift, 0.0], [shift + 2 - pericentre, 0]], [[0, 0.0], [0, speed]])


def energy_error(system, start, end):
    return abs(js.energy(system, end) / js.energy(system, start) - 1)


def by_ias15(masses, start, t):
    import rebound

    simulation = rebound.Simulation()
    for m, (x, y), (vx, vy) in zip(masses, start.x, start.v, strict=True):
        simulation.add(m=m, x=x, y=y, vx=vx, vy=vy)
    simulation.integrate(t)
    bodies = simulation.particles
    return js.State(np.array([p.xyz[:2] for p in bodies]), np.array([p.vxyz[:2] for p in bodies]))


@pytest.mark.parametrize(("pericentre", "shift"), [(1e-5, 0), (1e-7, 0), (1e-4, 1e5)])
def test_an_eccentric_pair_keeps_its_energy_as_well_as_by_ias15(pericentre, shift):
    start = eccentric_pair(pericentre, shift)
    ours = energy_error(PAIR, start, js.integrate(PAIR, start, TEN_TURNS))
    assert ours < 3 * energy_error(PAIR, start, by_ias15([1, 1e-3], start, TEN_TURNS))
    assert ours < 3e-14 / pericentre


def test_a_pass_too_deep_for_the_digits_warns_and_step_error_tells_the_size_of_the_error():
    start = eccentric_pair(1e-10)
    with pytest.warns(RuntimeWarning, match="rounding, not tol, has set the error of 2 of 2"):
        end = js.integrate(PAIR, start, TEN_TURNS)
    assert energy_error(PAIR, start, end) < 30 * end.step_error.max() < 1e-3


def far_star(t, x, place):
    return gravity(t, x - place, 1.0)


@pytest.mark.parametrize("method", [None, pytest.param("rkn8", marks=slow)])
@pytest.mark.unoptimized
def test_a_force_that_cannot_be_given_the_lost_digits_warns_where_they_matter(method):
    places = np.array([0, 1e2, 1e9])
    start = js.State(places[:, None] + [1, 0], np.array([[0, 1.0]] * 3))
    with pytest.warns(RuntimeWarning, match="rounding.* 1 of 3 orbits, worst of all orbit 2"):
        end = js.integrate_batch(
            js.newtonian(far_star, places), start, 2 * np.pi, method=method, in_axes=(0, 0, None)
        )
    assert (end.step_error[:2] < 1e-12).all() and 1e-8 < end.step_error[2] < 1e-4


def passing_planet(t, x, radius):
    return gravity(t, x - jnp.array([jnp.cos(t), jnp.sin(t)]), radius**3) - jnp.array(
        [jnp.cos(t), jnp.sin(t)]
    )


@slow
def test_the_rounding_of_a_moving_source_does_not_shrink_the_steps():
    radii, t = np.geomspace(1e-3, 1e-1, 16), 100.0
    here, speed = np.array([np.cos(t), np.sin(t)]), np.array([-np.sin(t), np.cos(t)])
    start = js.State(here + np.outer(radii, [1, 0]), speed + np.outer(radii, [0, 1]), t)
    system = js.newtonian(passing_planet, radii)
    end = js.integrate_batch(system, start, t + 2 * np.pi, in_axes=(0, 0, None))
    np.testing.assert_allclose(end.x, start.x, rtol=0, atol=1e-10)
    assert end.steps.max() < 100


@slow
def test_a_first_order_equation_far_from_its_origin_warns_too():
    swing = js.first_order(lambda t, y: jnp.array([y[1], 1e8 - y[0]]))
    with pytest.warns(RuntimeWarning, match="rounding, not tol"):
        end = js.integrate(swing, js.State([1e8 + 1, 0]), 10.0)
    assert abs(end.x[1] + np.sin(10)) < 30 * end.step_error < 1e-4


@slow
def test_the_command_line_tells_of_rounding_too(tmp_path):
    speed = eccentric_pair(1e-10).v[1, 1]
    rows = f"name,mass,x,y,z,vx,vy,vz\nSun,1,0,0,0,0,0,0\nComet,1e-3,2,0,0,0,{speed},0\n"
    (tmp_path / "pair.csv").write_text(rows)
    with pytest.warns(RuntimeWarning, match="rounding, not --tol, has set the error"):
        run = js.io.run(tmp_path / "pair.csv", 6.0, units="nbody", tol=1e-12)
    assert run.settings.method == "extrapolation"


@slow
@pytest.mark.parametrize("count", [20, 130], ids=["each pair twice", "each pair once"])
@pytest.mark.unoptimized
def test_a_binary_far_from_the_origin_keeps_its_digits_among_many_bodies(count):
    masses, pair = np.r_[1, 1e-3, np.full(count - 2, 1e-20)], eccentric_pair(1e-2, 2.0**17)
    others = np.outer(np.arange(1, count - 1), [0, 1e3])
    start = js.State(np.r_[pair.x, others], np.r_[pair.v, 0 * others])
    end = js.integrate(js.nbody(masses), start, TEN_TURNS / 10)
    assert energy_error(PAIR, pair, js.State(end.x[:2], end.v[:2])) < 1e-10


def on_a_line(vx, vy):
    return js.State([[-1.0, 0], [1, 0], [0, 0]], [[vx, vy], [vx, vy], [-2 * vx, -2 * vy]])


FREE_FALL = np.array([[-0.5, 0], [0.5, 0], [0.0470065136, 0.4047349033]])
# Li and Liao (2017, 2019) give ten decimals, which set how well each orbit can close.
PERIODIC = {
    "figure eight": ([1, 1, 1], on_a_line(0.3471168881, 0.5327249454), 6.3259139829),
    "butterfly I": ([1, 1, 1], on_a_line(0.3068934205, 0.1255065670), 6.2346748391),
    "moth I": ([1, 1, 1], on_a_line(0.4644451728, 0.3960600146), 14.8943051743),
    "goggles": ([1, 1, 1], on_a_line(0.0833000718, 0.1278892555), 10.4648495256),
    "free fall F4": ([1, 0.8, 0.8], js.State(FREE_FALL, 0 * FREE_FALL), 3.1695717646),
}


@pytest.mark.parametrize("name", PERIODIC)
def test_li_and_liaos_periodic_orbits_close(name):
    masses, start, period = PERIODIC[name]
    system = js.nbody(np.array(masses, float))
    end = js.integrate(system, start, period)
    # IAS15 misses the start of F4 by 1e-6, and its steps collapse on the butterfly.
    assert abs(end.x - start.x).max() < (1e-7 if "F4" in name else 5e-9)
    assert energy_error(system, start, end) < (1e-9 if "F4" in name else 1e-12)


def test_burraus_problem_keeps_its_energy_to_the_end_as_well_as_by_ias15():
    masses, x = np.array([3.0, 4, 5]), np.array([[1.0, 3], [-2, -1], [1, -1]])
    system, start = js.nbody(masses), js.State(x, 0 * x)
    end, theirs = js.integrate(system, start, 70.0), by_ias15(masses, start, 70.0)
    assert energy_error(system, start, end) < min(3 * energy_error(system, start, theirs), 1e-11)
    np.testing.assert_allclose(end.x, theirs.x, atol=1e-2)
