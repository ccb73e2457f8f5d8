"""Binaries, triples and scatterings, against closed forms and shared steps."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from few_bodies import binary, elements, energy_error, orbiting, star
from scipy.integrate import solve_ivp
from scipy.sparse.csgraph import connected_components

import jaxsplit as js
from jaxsplit.systems.encounters.changeover import Paths
from jaxsplit.systems.encounters.groups.grouping import Roles
from jaxsplit.systems.encounters.groups.near_drift import groups_along


def run(bodies, t, **options):
    masses, x, v = bodies
    return js.integrate(js.nbody(masses, encounters=True), js.State(x, v), t, **options)


def shared(bodies, t):
    masses, x, v = bodies
    return js.integrate(js.nbody(masses), js.State(x, v), t, tol=1e-13)


def scattering(phase):
    return orbiting(binary(1.0, 0.3, anomaly=phase), star(1.0), -2.0, 1.3, 0.7, anomaly=-20.0)


def group_steps(solution):
    return solution.final.aux.phase.w.pace.steps


@pytest.mark.parametrize("a", [1e-3, 1e-6, 1e-8])
def test_a_hard_binary_takes_one_kepler_step_however_short_its_period(a):
    bodies = masses, x, v = orbiting(binary(a, 0.9, anomaly=2.0), star(1.0), 1e3)
    bodies = masses, x - x[0], v
    end = run(bodies, 10.0, tol=1e-4)
    before, after = elements(masses, js.State(*bodies[1:])), elements(masses, end)
    assert end.steps < 60 and group_steps(end) <= 3
    # Positions at 500 from the centre of mass round by 1e-13.
    assert after.a == pytest.approx(before.a, rel=1e-9 + 1e-11 / a)
    assert after.e == pytest.approx(0.9, rel=1e-6 + 1e-11 / a)
    assert np.abs(masses @ end.v).max() < 1e-13 * a**-0.5


def test_a_binary_with_a_neighbour_keeps_its_phase():
    bodies = masses, *_ = orbiting(binary(1.0, 0.5), star(1.0), -300.0, 3.0, 1.0, anomaly=-4.0)
    t = 8 * np.sqrt(300.0**3 / 2)
    found, wanted = run(bodies, t), shared(bodies, t)
    assert found.steps * group_steps(found) < wanted.steps / 20
    np.testing.assert_allclose(found.x[2], wanted.x[2], rtol=0, atol=1e-5 * 1500)
    ours, theirs = elements(masses, found), elements(masses, wanted)
    assert ours.a == pytest.approx(theirs.a, rel=1e-5)
    np.testing.assert_allclose(found.x[1] - found.x[0], wanted.x[1] - wanted.x[0], atol=0.05)


@pytest.mark.slow
def test_a_slowed_triple_changes_at_the_rate_of_kozai_and_lidov():
    """The inner pair makes 3 × 10⁷ turns, and the outer one 1,000."""
    e, inc, peri, far = 0.5, 1.0, 0.7, 1300.0
    bodies = masses, *_ = orbiting(binary(1.0, e, inc=inc, peri=peri), star(1.0), far)
    t = 1000 * 2 * np.pi * np.sqrt(far**3 / 2)

    def rates(_, y):
        e, peri = y
        root = np.sqrt(1 - e * e)
        sine2 = 1 - (np.sqrt(0.75) * np.cos(inc) / root) ** 2
        turning = 2 * root**2 + 5 * np.sin(peri) ** 2 * (e * e - sine2)
        return (
            np.array([15 / 8 * e * root * np.sin(2 * peri) * sine2, 0.75 * turning / root]) / far**3
        )

    wanted = solve_ivp(rates, (0, t), [e, peri], rtol=1e-10).y[:, -1]
    found = elements(masses, run(bodies, t))
    np.testing.assert_allclose((found.e - e, found.peri - peri), wanted - (e, peri), rtol=0.02)
    assert found.a == pytest.approx(1, abs=1e-4)


def test_a_close_triple_follows_shared_steps():
    bodies = orbiting(binary(1.0, 0.3, inc=1.2), star(1.0), 8.0, 0.2)
    found, wanted = run(bodies, 3000.0), shared(bodies, 3000.0)
    np.testing.assert_allclose(found.x, wanted.x, rtol=0, atol=5e-3)
    assert elements(bodies[0], found).e == pytest.approx(elements(bodies[0], wanted).e, abs=1e-4)


def test_the_pythagorean_problem_throws_out_the_lightest_body():
    masses, x = np.array([3.0, 4, 5]), np.array([[1.0, 3, 0], [-2, -1, 0], [1, -1, 0]])
    found, wanted = run((masses, x, 0 * x), 70.0, tol=1e-9), shared((masses, x, 0 * x), 70.0)
    assert np.linalg.norm(found.x[0]) > 16
    np.testing.assert_allclose(found.v[0], wanted.v[0], rtol=0, atol=0.02)


@pytest.mark.parametrize("phase", [0.0, 1.0, 2.0, 3.0, 4.0])
def test_a_scattering_has_the_outcome_of_shared_steps(phase):
    bodies = scattering(phase)
    found, wanted = run(bodies, 60.0), shared(bodies, 60.0)
    system = js.nbody(bodies[0])
    ours, theirs = (js.orbits.bound_pairs(system, end.state()) for end in (found, wanted))
    np.testing.assert_array_equal(ours.bodies, theirs.bodies)
    np.testing.assert_allclose((ours.a, ours.e), (theirs.a, theirs.e), rtol=1e-5)
    assert energy_error(system, js.State(*bodies[1:]), found) < 1e-8


@pytest.mark.slow
@pytest.mark.unoptimized
def test_each_of_a_batch_of_scatterings_is_its_own_run():
    each = [scattering(phase) for phase in (0.0, 1.0, 2.0)]
    masses, x, v = map(np.array, zip(*each, strict=True))
    ends = js.integrate_batch(js.nbody(masses[0], encounters=True), js.State(x, v), 60.0)
    np.testing.assert_allclose(ends.x, [run(bodies, 60.0).x for bodies in each], atol=1e-5)


@pytest.mark.slow
@pytest.mark.unoptimized
def test_a_bound_body_that_passes_max_distance_is_removed():
    masses, x, v = orbiting(binary(1e-3), star(1e-3), 1.0, 0.9, anomaly=0.3)
    start, options = js.State(x, v), {"max_distance": 1.8}
    found = js.integrate(js.nbody(masses, **options, encounters=True), start, 100.0)
    anomaly = np.arccos((1 - 1.8 * 1.001) / 0.9)
    wanted = (anomaly - 0.9 * np.sin(anomaly) - 0.3) / np.sqrt(1.001)
    assert found.fates.escaped.tolist() == [False, False, True]
    assert found.fates.t[2] == pytest.approx(wanted, abs=0.02)
    assert elements(masses, found).a == pytest.approx(1e-3, rel=1e-5)


def test_a_head_on_fall_of_point_masses_is_reported():
    x = np.array([[0.0, 0, 0], [1, 0, 0], [-1, 0, 0]])
    with pytest.warns(RuntimeWarning, match="non-finite"):
        assert not run((np.ones(3), x, 0 * x), 5.0).ok


def test_the_groups_are_the_connected_sets_of_close_pairs():
    random, count = np.random.default_rng(0), 300
    x, chord, stride = random.normal(size=(3, count, 3)) * np.array([1, 0.2, 0.05])[:, None, None]
    reach, is_active, is_there = random.random((3, count))
    reach, is_active, is_there = 0.3 * reach, is_active < 0.6, is_there < 0.9
    paths = Paths(chord, 0 * x, 0 * reach, reach, stride)
    groups = jax.jit(groups_along)(x, paths, Roles(is_there, is_active, jnp.zeros(count, bool)))

    apart, moved = x[:, None] - x, chord[:, None] - chord
    when = np.clip(-(apart * moved).sum(-1) / ((moved**2).sum(-1) + np.eye(count)), 0, 1)
    radius = np.maximum(
        np.maximum.outer(reach, reach), np.linalg.norm(stride[:, None] - stride, axis=-1)
    )
    links = np.linalg.norm(apart + when[..., None] * moved, axis=-1) < radius
    links &= np.outer(is_there, is_there) & (is_active[:, None] | is_active)
    labels = connected_components(links)[1]
    wanted = [np.flatnonzero(labels == k) for k in np.flatnonzero(np.bincount(labels) > 1)]

    def members(body):
        return [] if body < 0 else [body, *members(int(groups.following[body]))]

    found = [members(int(head)) for head in groups.heads[: groups.count]]
    assert max(map(len, wanted)) > 16
    assert found == [sorted(group, key=lambda i: not is_active[i]) for group in wanted]


@pytest.mark.parametrize(
    "options, message",
    [
        ({"method": "rkn8"}, "leave out method"),
        ({"dt": 0.1, "tol": 1e-5}, "only one of them"),
        ({"tol": -1.0}, "relative error"),
        ({"stop": lambda state: state.t}, "many times in one step"),
        ({"compensated": True}, "leave it out"),
    ],
)
def test_options_that_do_not_apply_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        run(binary(1.0), 1.0, **options)


def test_float32_and_min_distance_are_refused():
    masses, x, v = binary(1.0)
    with pytest.raises(ValueError, match="needs float64"):
        run((masses, np.float32(x), np.float32(v)), 1.0)
    with pytest.raises(ValueError, match="give radii="):
        js.nbody(masses, min_distance=0.1, encounters=True)
    with pytest.raises(ValueError, match="needs encounters=True"):
        js.planetary(masses, n_active=1)
