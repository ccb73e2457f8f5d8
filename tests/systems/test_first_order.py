import jax.numpy as jnp
import numpy as np
import pytest
from convergence import dop853, flat, marcher

import jaxsplit as js


def logistic(t, x):
    return x * (1 - x)


@pytest.mark.parametrize(
    ("update", "factor"), [("exp", np.exp), ("cayley", lambda z: (1 + z / 2) / (1 - z / 2))]
)
def test_logistic_step_is_the_papers_and_the_run_follows_the_closed_form(update, factor):
    march = marcher(js.first_order(logistic, update=update), "r2", js.State(0.1))
    v, middle = 0.09, 0.1 + 0.25 * 0.09
    assert march(0.5, 1).x == pytest.approx(middle + 0.25 * v * factor(0.5 - middle), abs=1e-15)
    assert march(1e-3, 3000).x == pytest.approx(1 / (1 + 9 * np.exp(-3)), abs=1e-7)
    assert march(0.5, 200).x == pytest.approx(1, abs=1e-14)


@pytest.mark.slow
def test_lotka_volterra_as_a_pytree_keeps_its_invariant():
    def populations(t, n):
        return {"hares": n["hares"] * (1 - n["lynx"]), "lynx": n["lynx"] * (n["hares"] - 1)}

    start = js.State({"hares": 2.0, "lynx": 1.0})
    run = js.integrate(js.first_order(populations), start, np.linspace(0, 50, 20), dt=0.1)
    assert run.v is None and np.ptp(run.x["lynx"]) > 1
    np.testing.assert_allclose(sum(n - np.log(n) for n in run.x.values()), 3 - np.log(2), 1e-11)


def test_lorenz_follows_scipy():
    def lorenz(t, r):
        x, y, z = r
        return [10 * (y - x), x * (28 - z) - y, x * y - 8 / 3 * z]

    start = js.State([1.0, 1.0, 1.0])
    end = marcher(js.first_order(lorenz), None, start)(0.01, 500)
    np.testing.assert_allclose(flat(end), dop853(lorenz, start, 5.0), rtol=0, atol=1e-9)


def test_a_complex_state_may_have_a_rate_that_is_not_analytic():
    stuart_landau = js.first_order(lambda t, z: (1 + 2j - z * jnp.conj(z)) * z)
    end = marcher(stuart_landau, None, js.State(0.5 + 0j))(0.05, 20)
    assert end.x == pytest.approx(np.exp(2j) / np.sqrt(1 + 3 * np.exp(-2)), abs=1e-11)


def test_velocities_and_unknown_updates_are_refused():
    with pytest.raises(ValueError, match="has no velocities"):
        js.integrate(js.first_order(logistic), js.State(0.1, 0.0), 1.0, dt=0.1)
    with pytest.raises(ValueError, match="give 'exp' or 'cayley'"):
        js.first_order(logistic, update="euler")
