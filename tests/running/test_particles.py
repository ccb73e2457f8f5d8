"""With a tolerance, each test particle takes its own steps in the field of the massive bodies."""

import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import assert_close
from scipy.integrate import solve_ivp

import jaxsplit as js

# A star, a particle that skims the planet, the planet, one that skims the star, and a quiet one.
MASSES = np.array([1.0, 0, 1e-3, 0, 0])
X = np.array([[0, 0, 0], [1.1, 0.03, 0], [1, 0, 0], [0, -2, 0.1], [3, 0, 0]])
V = np.array([[0, 0, 0], [-0.3, 0.96, 0.001], [0, 1, 0], [0.05, 0, 0], [0, 3**-0.5, 0]])
START, TIMES = js.State(X, V), np.array([0.0, 0.2, 4.0, 40.0])
RADII = np.array([0.01, 0, 0.02, 0, 0])


def by_scipy(rows, ts, masses=MASSES, x=X, extra=None, event=None):
    """The positions of these bodies at each time, or the time of the event."""
    m = masses[rows]

    def rates(t, y):
        x, v = y.reshape(2, -1, 3)
        apart = x[None] - x[:, None]
        cubes = (np.sum(apart**2, -1) + np.eye(len(m))) ** 1.5
        pull = np.einsum("j,ijk->ik", m, apart / cubes[..., None])
        return np.r_[v, pull if extra is None else pull + extra(t, x, v)].ravel()

    events = event and (lambda t, y: event(y.reshape(2, -1, 3)[0]))
    tight = {"method": "DOP853", "rtol": 3e-14, "atol": 1e-16, "events": events}
    found = solve_ivp(rates, (0, ts[-1]), np.r_[x[rows], V[rows]].ravel(), t_eval=ts, **tight)
    return found.t_events[0][0] if event else found.y.T.reshape(len(ts), 2, -1, 3)


@pytest.fixture(scope="module")
def run():
    return js.integrate(js.nbody(MASSES), START, TIMES)


def test_close_passes_by_a_planet_and_by_the_star_are_right(run):
    assert run.ok.all()
    for particle in (1, 3, 4):
        rows = [0, 2, particle]
        wanted = by_scipy(rows, TIMES)
        np.testing.assert_allclose(run.x[:, rows], wanted[:, 0], atol=2e-8)
        np.testing.assert_allclose(run.v[:, rows], wanted[:, 1], atol=2e-8)
    assert (run.step_error < 1e-10).all()


def test_a_close_pass_changes_no_other_body_by_one_bit(run):
    calm = js.integrate(js.nbody(MASSES), js.State(X[[0, 4, 2, 4, 4]], V[[0, 4, 2, 4, 4]]), TIMES)
    np.testing.assert_array_equal(calm.x[:, [0, 2, 4]], run.x[:, [0, 2, 4]])
    assert calm.steps < run.steps


def test_what_is_saved_on_the_way_changes_nothing_and_times_may_lie_on_both_sides(run):
    other = js.integrate(js.nbody(MASSES), START, [40.0, -2.0, 17.3, 0.2])
    np.testing.assert_array_equal(other.x[np.array([3, 0])], run.x[1::2])
    np.testing.assert_allclose(other.x[1], by_scipy(np.arange(5), [-2.0])[0, 0], atol=1e-10)


def test_a_run_goes_on_from_final_and_loses_nothing_to_a_distant_epoch(run):
    epoch = 2451545.0
    first = js.integrate(js.nbody(MASSES), START.replace(t=epoch), epoch + np.arange(1.0, 5.0))
    assert first.final.t == epoch + 4
    np.testing.assert_allclose(first.x[-1], run.x[2], atol=1e-11)
    rest = js.integrate(js.nbody(MASSES), first.final, epoch + np.arange(37.0, 41.0))
    np.testing.assert_allclose(rest.x[-1], run.x[-1], atol=2e-8)


@pytest.mark.slow
def test_a_resumed_run_has_the_same_bits_unless_anything_has_changed(run):
    def on_from(state, system=js.nbody(MASSES)):  # noqa: B008
        return js.integrate(system, state, TIMES[[2, 2, 3, 3]])

    first = js.integrate(js.nbody(MASSES), START, [0.0, -1.0, 0.3, 1.7]).final
    second = js.integrate(js.nbody(MASSES), first, [1.7, 1.8, 3.0, 3.9]).final
    for state in (first, second):
        np.testing.assert_array_equal(on_from(state).x[1:3], run.x[2:])
    nudged = first.replace(x=first.x.at[4, 0].add(1e-15))
    for state, system in ((nudged, js.nbody(MASSES)), (first, js.nbody(MASSES * 1.01))):
        found, afresh = (on_from(a, system) for a in (state, state.replace(aux=None)))
        np.testing.assert_allclose(found.x[0], afresh.x[0], atol=1e-14, rtol=0)


def test_a_particle_that_falls_onto_a_point_is_lost_alone_and_aloud(run):
    x, v = X.copy(), V.copy()
    x[2], v[2], x[3], v[3] = [1e9, 0, 0], 0, [0, -1, 0], 0
    with pytest.warns(RuntimeWarning, match="after t = 1.11072"):
        fall = js.integrate(js.nbody(MASSES), js.State(x, v), TIMES)
    assert fall.ok.tolist() == [True, True, False, False]
    assert np.isnan(fall.x[-1]).any(-1).tolist() == [False, False, False, True, False]


def test_a_bad_start_is_refused():
    with pytest.raises(ValueError, match="holds NaN"):
        js.integrate(js.nbody(MASSES), js.State(X, np.where(V == 0.05, np.nan, V)), TIMES)


def impacts():
    planet = by_scipy([0, 2, 1], [1.0], event=lambda x: np.linalg.norm(x[2] - x[1]) - 0.02)
    star = by_scipy([0, 2, 3], [4.0], event=lambda x: np.linalg.norm(x[2] - x[0]) - 0.01)
    return [np.nan, planet, np.nan, star, np.nan]


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"progress": True}, {"dt": 0.02, "check": False}])
def test_particles_that_hit_are_removed_alone(run, options):
    system = js.planetary(MASSES, radii=RADII)
    hits = js.integrate(system, START, TIMES, save=lambda state: state.x[3:], **options)
    assert hits.ok.all()
    assert hits.fates.partner.tolist() == [-1, 2, -1, 0, -1]
    np.testing.assert_allclose(hits.fates.t, impacts(), atol=1e-4 if "dt" in options else 1e-11)
    assert np.isnan(hits.saved[:, 0, 0]).tolist() == [False, False, True, True]
    np.testing.assert_allclose(hits.saved[:, 1], run.x[:, 4], atol=1e-9)


@pytest.mark.slow
@pytest.mark.unoptimized
def test_a_particle_within_min_distance_ends_the_run_for_all():
    t = impacts()[1]
    ts = np.array([0.2, t - 1e-6, t + 1e-6, 40.0])
    stopped = js.integrate(js.nbody(MASSES, min_distance=0.02), START, ts)
    assert stopped.status == js.Status.COLLISION
    assert stopped.ok.tolist() == [True, True, False, False] and np.isnan(stopped.x[2:]).all()
    assert_close(stopped.final.t, t, 1e-7)
    wanted = by_scipy(np.arange(5), [ts[1], stopped.final.t])[:, 0]
    np.testing.assert_allclose([stopped.x[1], stopped.final.x], wanted, atol=1e-10)
    clear = js.integrate(js.nbody(MASSES, min_distance=1e-9), START, ts)
    assert clear.ok.all() and clear.final.t == 40


@pytest.mark.slow
@pytest.mark.unoptimized
def test_massive_bodies_that_touch_stop_the_particles_too():
    masses = MASSES + [0, 1e-4, 0, 0, 0]
    t = by_scipy([0, 2, 1], [1.0], masses, event=lambda x: np.linalg.norm(x[2] - x[1]) - 0.02)
    stopped = js.integrate(js.nbody(masses, radii=RADII), START, TIMES)
    assert stopped.status == js.Status.COLLISION
    assert stopped.ok.tolist() == [True, True, False, False]
    assert stopped.fates.partner.tolist() == [-1, 2, 1, -1, -1]
    np.testing.assert_allclose(stopped.fates.t[1:3], t, atol=1e-11)
    assert_close(stopped.final.t, t, 1e-7)


@pytest.mark.slow
@pytest.mark.unoptimized
def test_extra_forces_act_on_each_particle_with_its_own_strength():
    rates, A1 = np.array([0, 0.01, 0.002, 0.03, 0.05]), np.array([0, 0, 0, 1e-3])
    force = js.forces.linear_drag(rates) + js.forces.outgassing(A1, m=2, k=0)
    force += js.forces.relativity(MASSES, 300.0)
    pushed = js.integrate(js.nbody(MASSES, extra=force), START, 2.0)
    wanted = by_scipy(np.arange(5), [2.0], extra=jax.jit(lambda t, x, v: force(t, x, v)))
    np.testing.assert_allclose(pushed.x, wanted[0, 0], atol=1e-10)
    assert pushed.final.t == 2.0


@pytest.mark.slow
@pytest.mark.unoptimized
def test_a_force_of_ones_own_leaves_them_their_steps_unless_it_couples_them():
    beta, relativity = np.array([0, 0.01, 0, 0.02, 0.03]), js.forces.relativity(MASSES, 300.0)

    def light(t, x, v):
        apart = x[1:] - x[0]
        push = beta[1:, None] * apart / jnp.linalg.norm(apart, axis=1, keepdims=True) ** 3
        return jnp.zeros_like(x).at[1:].set(push) + 1e-3 * jnp.sin(t - 7) * v

    def together(t, x, v):
        return 0.01 * (v.mean(0) - v)

    for force, are_apart in ((relativity + light, True), (together, False)):
        system, start = js.nbody(MASSES, extra=force), START.replace(t=7.0)
        pushed, calm = (
            js.integrate(system, start.replace(x=x), 9.0)
            for x in (X, X + [[0], [1], [0], [0], [0]])
        )
        wanted = by_scipy(
            np.arange(5), [2.0], extra=jax.jit(lambda t, x, v, f=force: f(t + 7, x, v))
        )
        np.testing.assert_allclose(pushed.x, wanted[0, 0], atol=1e-10)
        assert np.array_equal(pushed.x[2:], calm.x[2:]) == are_apart


@pytest.mark.slow
@pytest.mark.unoptimized
def test_derivatives_reach_the_particles_starts_and_the_planets_masses():
    def end(mass, x):
        system = js.nbody(jnp.array([1, mass, 0]), n_massive=2)
        start = js.State(jnp.vstack([X[[0, 2]], x]), V[[0, 2, 1]])
        return js.integrate(system, start, 1.0).final.x[2, 0]

    def truth(s):
        masses, x = MASSES + [0, 0, 1e-3 * s, 0, 0], X + s * 0.01 * (np.arange(5) == 1)[:, None]
        return by_scipy([0, 2, 1], [1.0], masses, x)[0, 0, 2, 0]

    value, (by_mass, by_x) = jax.value_and_grad(end, (0, 1))(1e-3, X[1])
    assert value == end(1e-3, X[1])
    assert_close(value, truth(0), 1e-11)
    assert_close(1e-3 * by_mass + 0.01 * by_x.sum(), (truth(1e-4) - truth(-1e-4)) / 2e-4, 1e-6)


@pytest.mark.slow
@pytest.mark.unoptimized
def test_a_close_pass_changes_no_other_particles_derivative_by_one_bit(run):
    @jax.jit
    def moved(x, v):
        def rows(x):
            return js.integrate(js.nbody(MASSES), js.State(x, v), TIMES[1:3]).x

        return jax.jvp(rows, (x,), (np.ones_like(X) * [[0], [1], [2], [3], [4]],))

    (value, slope), calm = moved(X, V), moved(X[[0, 4, 2, 4, 4]], V[[0, 4, 2, 4, 4]])[1]
    np.testing.assert_array_equal(value, run.x[1:3])
    np.testing.assert_array_equal(slope[:, 4], calm[:, 4])
    ends = [by_scipy([0, 2, 4], TIMES[1:3], x=X + h * np.arange(5)[:, None]) for h in (1e-6, -1e-6)]
    assert_close(slope[:, ::2], (ends[0] - ends[1])[:, 0] / 2e-6, 1e-7)


@pytest.mark.slow
@pytest.mark.unoptimized
def test_a_derivative_reaches_a_number_that_the_force_closes_over():
    rows, is_light = [0, 4], np.array([[0], [1]])

    def end(rate):
        system = js.nbody(MASSES[rows], extra=lambda t, x, v: -rate * is_light * v)
        return js.integrate(system, js.State(X[rows], V[rows]), 2.0).x[1, 1]

    ends = [
        by_scipy(rows, [2.0], extra=lambda t, x, v, k=k: -k * is_light * v)
        for k in (0.1001, 0.0999)
    ]
    assert_close(jax.grad(end)(0.1), (ends[0] - ends[1])[0, 0, 1, 1] / 2e-4, 1e-7)


@pytest.mark.slow
@pytest.mark.unoptimized
def test_in_a_path_each_particle_has_its_own_pieces_and_its_own_end():
    system, ts, t = js.nbody(MASSES, radii=RADII), np.linspace(0, 4, 41), impacts()
    found, calm = (
        js.path(system, js.State(X[rows], V[rows], 1e6), 1e6 + 4)
        for rows in (np.arange(5), [0, 4, 2, 4, 4])
    )
    assert found.status == js.Status.DONE
    x, ts = found(1e6 + ts).x, 1e6 + ts - 1e6
    np.testing.assert_array_equal(np.isnan(x[..., 0]), ts[:, None] > t)
    np.testing.assert_allclose(x[:, ::2], by_scipy([0, 2, 4], ts)[:, 0], atol=1e-11)
    np.testing.assert_allclose(x[:3, 1], by_scipy([0, 2, 1], ts[:3])[:, 0, 2], atol=1e-11)
    np.testing.assert_array_equal(calm(1e6 + ts).x[:, ::2], x[:, ::2])


@pytest.mark.slow
@pytest.mark.unoptimized
def test_a_path_of_particles_ends_at_min_distance_and_has_derivatives():
    rows, t = [0, 2, 1], impacts()[1]

    def place(x):
        system = js.nbody(MASSES[rows], min_distance=0.02)
        found = js.path(system, js.State(x, V[rows]), 1.0, pieces=32)
        return found(jnp.array([0.2, t + 1e-6])).x, (found.status, found.t_end)

    nudge = np.arange(5)[:, None] * np.array([1.0, 2.0, 3.0])
    x, slope, (status, t_end) = jax.jvp(place, [X[rows]], [nudge[rows]], has_aux=True)
    assert status == js.Status.COLLISION and np.isnan(x[1]).all()
    assert_close(t_end, t, 1e-7)
    ends = [by_scipy(rows, [0.2], x=X + h * nudge)[0, 0] for h in (1e-6, -1e-6)]
    assert_close(slope[0], (ends[0] - ends[1]) / 2e-6, 1e-7)


@pytest.mark.slow
@pytest.mark.parametrize(("copies", "pairs"), [(1, 10), (20, 1)])
@pytest.mark.unoptimized
def test_a_batch_of_systems_with_particles_in_float32(run, copies, pairs):
    rows = np.r_[0, 2, np.full(copies, 4)]
    x, v = (np.float32([u[rows], -u[rows]] * pairs) for u in (X, V))
    batch = js.integrate_batch(js.nbody(MASSES[rows]), js.State(x, v), 4.0)
    assert batch.x.dtype == np.float32
    np.testing.assert_allclose(batch.x, [run.x[2, rows], -run.x[2, rows]] * pairs, atol=1e-4)


@pytest.mark.slow
def test_one_search_finds_each_particles_closest_approach_though_another_is_gone():
    def approach(state):
        x, v = (u[np.array([1, 3, 4])] - u[2] for u in (state.x, state.v))
        return jnp.sum(x * v, axis=1)

    def search(x):
        system = js.nbody(MASSES, radii=RADII * [1, 0, 0, 0, 0])
        return js.crossings(system, js.State(x, V), 9.0, approach, direction=1, max_count=8)

    found = search(X)
    assert found.status == js.Status.DONE
    assert found.fates.partner[3] == 0
    for entry, particle in ((0, 1), (2, 4)):
        row = np.flatnonzero(found.entry == entry)[-1]
        ts = found.t[row] + np.array([-1e-3, 0, 1e-3])
        x, v = by_scipy([0, 2, particle], ts).swapaxes(0, 1)
        assert np.linalg.norm(x[:, 2] - x[:, 1], axis=1).argmin() == 1
        assert abs((x[1, 2] - x[1, 1]) @ (v[1, 2] - v[1, 1])) < 1e-9
    assert found.t[row] > found.fates.t[3]
    slope = jax.grad(lambda x: search(x).t[row])(X)
    step = 1e-6 * np.outer(np.arange(5) == 4, [1, 0, 0])
    assert_close(slope[4, 0], (search(X + step).t - search(X - step).t)[row] / 2e-6, 1e-6)
    assert np.isfinite(slope).all()


@pytest.mark.slow
def test_devices_share_the_particles_where_xla_takes_the_run():
    script = """
import jax, numpy as np, jaxsplit as js
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 2)
a = np.linspace(1, 2, 131)[:, None]
start = js.State(np.r_[[[0, 0]], a * [1, 0]], np.r_[[[0, 0]], a**-0.5 * [0, 1]])
end = js.integrate(js.nbody(np.r_[1.0, 0 * a[:, 0]]), start, 3.0)
np.testing.assert_allclose(end.x[1:, :1], a * np.cos(3 * a**-1.5), atol=1e-11)
assert len(end.x.devices()) == 2
"""
    environment = os.environ | {"JAXSPLIT_NATIVE": "0"}
    subprocess.run([sys.executable, "-c", script], env=environment, check=True)
