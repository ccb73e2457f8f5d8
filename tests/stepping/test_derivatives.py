import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import CIRCLE, Counter, assert_close, by_hand, gravity, spring

import jaxsplit as js
from benchmarks import memory
from jaxsplit.backends.lowering import native_allowed
from jaxsplit.stepping.derivatives import adjoints


def pulsing(strength):
    return lambda t, x, gm: gravity(t, x, gm) + strength * jnp.sin(t) * x[::-1]


POINT = {"gm": 1.1, "closed": 0.05, "x": np.array([1.0, 0.1]), "t0": 0.2, "dt": 0.1}
POINT["ts"] = np.array([1.45, -0.33, 0.5])  # 12 steps on, 5 back, and a point of the grid


def rows(p, adjoint="auto"):
    system, start = js.newtonian(pulsing(p["closed"]), p["gm"]), js.State(p["x"], CIRCLE.v, p["t0"])
    return js.integrate(system, start, p["ts"], dt=p["dt"], method="r4", adjoint=adjoint).x


def rows_by_hand(p):
    system, start = js.newtonian(pulsing(p["closed"]), p["gm"]), js.State(p["x"], CIRCLE.v, p["t0"])
    step = js.propagator(system, "r4")

    def row(t, count):
        def turn(state, i):
            whole = jnp.where(i < abs(count), jnp.sign(count) * p["dt"], 0)
            return step(state, jnp.where(i == 12, t - state.t, whole)), None

        return jax.lax.scan(turn, system.start(start), jnp.arange(13))[0].x

    return jax.vmap(row)(p["ts"], jnp.array([12, -5, 3]))


@pytest.fixture(scope="module")
def plain_jacobian():
    return jax.jit(jax.jacrev(rows_by_hand))(POINT)


@pytest.mark.parametrize(
    ("mode", "adjoint"), [(jax.jacfwd, "auto"), (jax.jacrev, "auto"), (jax.jacrev, "checkpoint")]
)
@pytest.mark.unoptimized
def test_derivatives_by_everything_match_plain_backpropagation(plain_jacobian, mode, adjoint):
    assert_close(jax.jit(mode(lambda p: rows(p, adjoint)))(POINT), plain_jacobian, 1e-11)


@pytest.mark.slow
@pytest.mark.unoptimized
def test_vmap_of_hessian_through_a_batch_matches_the_closed_form():
    def final(p):
        starts = js.State(jnp.array([1.0, 2.0]), jnp.zeros(2))
        return js.integrate_batch(js.newtonian(spring, p[0]), starts, p[1], dt=0.05).x.sum()

    points = jnp.array([[1.0, 2.0], [2.5, -1.23]])
    exact = jax.jit(jax.vmap(jax.hessian(lambda p: 3 * jnp.cos(p[0] ** 0.5 * p[1]))))(points)
    assert_close(jax.jit(jax.vmap(jax.hessian(final)))(points), exact, 1e-10)


def test_grad_of_grad_points_to_hessian():
    def final(k):
        return js.integrate(js.newtonian(spring, k), js.State(1.0, 0.0), 1.0, dt=0.1).x

    with pytest.raises(NotImplementedError, match=r"jax\.hessian"):
        jax.eval_shape(jax.grad(jax.grad(final)), 1.0)


def test_derivatives_pass_through_final_and_start_from_it():
    def first(k):
        return js.integrate(js.newtonian(spring, k), js.State(1.0, 0.0), 1.05, dt=0.1).final

    def second(k, nudge):
        middle = first(k)
        return js.integrate(
            js.newtonian(spring, k), middle.replace(x=middle.x + nudge), 3.0, dt=0.1
        ).x

    by_k, by_nudge = jax.jit(jax.jacfwd(second, (0, 1)))(1.0, 0.0)
    assert (by_k, by_nudge) == pytest.approx((-1.5 * np.sin(3), np.cos(2)), rel=1e-11)


def hidden_damping(rate):
    return js.split(
        lambda s, dt: s.replace(x=s.x + dt * s.v),
        lambda s, dt: s.replace(v=s.v * jnp.exp(-rate * dt)),
        lambda s, dt: s.replace(v=s.v - dt * (s.x + s.x**3 - 1)),
    )


def damped(rate):
    return js.linear_in_velocity(lambda t, x, c: 1 - x - x**3, lambda t, x, c: -c, rate)


def three_bodies(mass):
    return js.nbody(jnp.array([mass, 4.0, 5.0]), softening=0.3)


AT_REST = js.State([[1, 3], [-2, -1], [1, -1]], np.zeros((3, 2)))
HARD_CASES = {
    "decay of e^-50": (damped, 10.0, js.State(2.0, 1.0), 0.01, 500, "r4"),
    "hidden damping": (hidden_damping, 10.0, js.State(2.0, 1.0), 0.01, 500, "r2"),
    "chaos": (three_bodies, 3.0, AT_REST, 0.02, 3000, "r4"),
    "complex method": (lambda gm: js.newtonian(gravity, gm), 1.2, CIRCLE, 0.1, 300, "r4_complex"),
}


@pytest.mark.slow
@pytest.mark.parametrize("case", HARD_CASES)
def test_auto_is_right_where_stepping_backwards_is_not(case):
    build, value, start, dt, steps, method = HARD_CASES[case]

    def loss(value):
        return js.integrate(build(value), start, steps * dt, dt=dt, method=method).x.ravel()[0]

    plain = jax.jit(jax.grad(lambda p: by_hand(build(p), start, dt, steps, method).x.ravel()[0]))
    wanted = float(plain(value))
    with native_allowed(False):
        assert jax.jit(jax.grad(loss))(value) == pytest.approx(wanted, rel=1e-9, abs=0)
    # Native code rounds in other places than XLA, and chaos magnifies that as it does a last bit.
    nearby = np.ptp([plain(value + bits * np.spacing(value)) for bits in range(-3, 4)])
    assert jax.jit(jax.grad(loss))(value) == pytest.approx(wanted, rel=1e-9, abs=2 * nearby)


@pytest.mark.slow
def test_auto_replays_the_orbits_that_do_not_retrace_and_reversible_marks_them():
    # On a hilltop, rounding grows by e^40 on the way back. The orbit in the valley retraces.
    def final(k, adjoint):
        start = js.State(1.0, 0.3)
        return js.integrate(js.newtonian(spring, k), start, 40.0, dt=0.1, adjoint=adjoint).x

    ks = jnp.array([1.0, -1.0])
    by_k = 20 * (-np.sin(40) + 0.3 * np.cos(40)) - 0.15 * np.sin(40), -np.exp(40) * (13 - 0.075)
    found = jax.jit(jax.vmap(jax.grad(lambda k: final(k, "auto"))))(ks)
    np.testing.assert_allclose(found, by_k, rtol=1e-9)
    found = jax.jit(jax.vmap(jax.grad(lambda k: final(k, "reversible"))))(ks)
    assert found[0] == pytest.approx(by_k[0], rel=1e-9) and np.isnan(found[1])


@pytest.mark.slow
def test_stepping_backwards_undoes_a_kick_whose_two_halves_differ():
    # A splitting shares each kick unevenly among its flows, so the way back must swap the shares.
    def system(b):
        turn = jnp.array([[0.0, 1.0], [-1.0, 0.0]])
        return js.linear_in_velocity(gravity, lambda t, x, b: b * turn, b, matrix=True)

    def loss(b):
        options = {"steps": 10, "method": "blanes_moan4", "adjoint": "reversible"}
        return js.integrate(system(b), CIRCLE, 2.0, **options).x[0]

    plain = jax.jit(jax.grad(lambda b: by_hand(system(b), CIRCLE, 0.2, 10, "blanes_moan4").x[0]))
    assert jax.jit(jax.grad(loss))(0.7) == pytest.approx(float(plain(0.7)), rel=1e-11)


def test_an_orbit_that_overflows_adds_nothing_to_the_gradient_of_the_others():
    def loss(k, x):
        system = js.newtonian(lambda t, x, k: k * (x**3 - x), k)
        options = {"dt": 0.1, "method": "r2", "adjoint": "reversible"}
        run = js.integrate_batch(system, js.State(x, 0 * x), 5.0, **options)
        return jnp.where(run.ok, run.x, 0).sum()

    # Each start past 1 runs away, and no backward step retraces that.
    gradient = jax.jit(jax.grad(loss))
    mixed, alone = np.r_[0.5, 2, 3], np.r_[0.5, 0, 0]
    assert gradient(1.0, mixed) == pytest.approx(float(gradient(1.0, alone)), rel=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize(("adjoint", "most"), [("reversible", 200), ("auto", 1000)])
def test_gradient_over_a_million_steps_needs_a_bounded_number_of_states(adjoint, most):
    assert memory.chain_in_states(adjoint) < most


@pytest.mark.slow
def test_replays_grow_as_the_binomial_rule_says(monkeypatch):
    monkeypatch.setattr(adjoints, "_LONGEST_TAPE", 1)
    counter = Counter()

    def gradient(adjoint):
        def loss(k, steps):
            system, start = js.newtonian(counter.counted_force, k), js.State(1.0, 0.0)
            return js.integrate(system, start, 1.0, steps=steps, method="r2", adjoint=adjoint).x

        return jax.jit(jax.grad(loss))

    # Beside the forward run and the sweep, the side step of length zero is swept too.
    reversible = gradient("auto")
    assert counter.calls_in(lambda: reversible(1.0, 100)) == 2 * 100 + 1
    checkpoint = gradient("checkpoint")
    for steps, replays in [(65, 1), (66, 2), (2200, 3)]:
        fewest = replays * steps - math.comb(64 + replays, 65)
        # Each step is also taken forwards, written on the tape, and swept.
        assert counter.calls_in(lambda n=steps: checkpoint(1.0, n)) == 3 * steps + 2 + fewest
