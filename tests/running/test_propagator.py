import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import CIRCLE, Counter, gravity, spring

import jaxsplit as js

# -y after one period, for g = 0.625, 1 and 2.5: the paper's §4, computed in extended precision.
TABLE = {
    "r2": {
        100: (2.492e-1, 8.247e-3, 2.489e-2),
        1000: (2.579e-3, 8.268e-5, 2.539e-4),
        10000: (2.579e-5, 8.268e-7, 2.539e-6),
    },
    "r4": {
        100: (2.859e-2, 7.870e-5, 1.728e-3),
        1000: (3.122e-6, 7.934e-9, 1.956e-7),
        10000: (3.125e-10, 7.94e-13, 1.958e-11),
    },
    "r4_complex": {100: (3.129e-4, 3.140e-7, 7.724e-6), 1000: (3.029e-8, 3.140e-11, 7.754e-10)},
}
NEAR_ROUNDING = TABLE["r4"][10_000][1]


@pytest.mark.parametrize("method", TABLE)
def test_kepler_errors_are_those_of_the_papers_table(method):
    for steps, row in TABLE[method].items():
        for g, entry in zip((0.625, 1.0, 2.5), row, strict=True):
            period = 2 * np.pi * np.sqrt((2 - 1 / g) ** -3 / g)
            options = {"steps": steps, "method": method, "compensated": entry == NEAR_ROUNDING}
            end = js.integrate(js.newtonian(gravity, g), CIRCLE, period, **options)
            assert -end.x[1] == pytest.approx(entry, rel=0.01, abs=0)


def test_plain_sums_give_the_entry_near_rounding_on_average():
    # Rounding scatters one plain run by 13% of the entry, differently on each processor.
    # Turned copies of the orbit have the same true error, and each rounds in its own way.
    angle = np.linspace(0, 1.5, 64)
    x, v = np.c_[np.cos(angle), np.sin(angle)], np.c_[-np.sin(angle), np.cos(angle)]
    system = js.newtonian(gravity, 1.0)
    ends = js.integrate_batch(system, js.State(x, v), 2 * np.pi, steps=10_000, method="r4")
    lags = -np.sum(ends.x * v, axis=1)
    assert lags.mean() == pytest.approx(NEAR_ROUNDING, rel=0.1, abs=0)
    assert lags.std() < 0.2 * NEAR_ROUNDING


@pytest.mark.slow
def test_every_real_method_is_reversible_and_symplectic():
    system, z = js.newtonian(gravity, 1.3), jnp.array([1.0, 0.2, -0.1, 0.9])
    methods = [method for method in js.METHODS.values() if not method.is_complex]

    def there_and_back(method):
        step = js.propagator(system, method)

        def move(z, dt):
            end = step(js.State(z[:2], z[2:]), dt)
            return (jnp.concatenate([end.x, end.v]),) * 2

        def turn(z, dt):
            jacobian, z = jax.jacfwd(move, has_aux=True)(z, dt)
            return z, jacobian

        return jax.lax.scan(turn, z, jnp.array([0.3, -0.3]))

    form = np.kron([[0, 1], [-1, 0]], np.eye(2))
    for back, (jacobian, _) in jax.jit(lambda: [there_and_back(m) for m in methods])():
        np.testing.assert_allclose(back, z, atol=2e-14, rtol=0)
        np.testing.assert_allclose(jacobian.T @ form @ jacobian, form, atol=1e-13)


def test_energy_error_stays_bounded_over_ten_thousand_orbits():
    system = js.conservative(lambda t, x: -1 / jnp.linalg.norm(x))
    start, ts = js.State([0.5, 0.0], [0.0, 3**0.5]), np.linspace(0, 2e4 * np.pi, 10_007)
    error = np.abs(js.energy(system, js.integrate(system, start, ts, dt=0.05, method="r4")) + 0.5)
    assert 1e-7 < error[:1000].max() < 1e-4
    assert error[-1000:].max() < 1.1 * error[:1000].max()


@pytest.mark.slow
@pytest.mark.parametrize(("name", "first"), [("r4", 0), ("r4_complex", 0), ("rkn6", 1)])
def test_a_step_costs_its_stages_in_force_calls(name, first):
    counter = Counter()
    system = js.newtonian(counter.counted_force, 1.0)
    calls = counter.calls_in(lambda: js.integrate(system, CIRCLE, 0.7, steps=7, method=name))
    assert calls == 7 * js.METHODS[name].stages + first


def test_step_keeps_the_structure_of_a_pytree_state_and_advances_time():
    system = js.newtonian(lambda t, x: {"a": -x["a"], "b": -4 * x["b"]})
    start = system.start(js.State({"a": 1, "b": [0, 1]}, {"a": 0, "b": [2, 0]}, t=3))
    end = js.propagator(system)(start, 0.1)
    assert jax.tree.structure(end) == jax.tree.structure(start)
    assert end.t == 3.1
    np.testing.assert_allclose(end.x["a"], np.cos(0.1), rtol=1e-13)
    np.testing.assert_allclose(end.x["b"], [np.sin(0.2), np.cos(0.2)], rtol=1e-12)


def test_newtonian_method_is_refused_elsewhere_with_valid_names():
    with pytest.raises(ValueError, match="'rkn8' is not valid for nbody with extra=.*kahan_li8"):
        js.propagator(js.nbody([1.0], extra=lambda t, x, v: -v), "rkn8")


def test_system_that_carries_more_than_x_and_v_asks_for_start():
    system = js.regularized(js.conservative(lambda t, x: -1 / jnp.linalg.norm(x)))
    with pytest.raises(ValueError, match=r"system\.start"):
        js.propagator(system)(CIRCLE, 0.1)


def test_complex_method_is_refused_on_a_complex_state():
    with pytest.raises(ValueError, match="itself complex"):
        js.propagator(js.newtonian(spring, 1.0), "r4_complex")(js.State(1j, 0j), 0.1)
