import jax
import numpy as np
import pytest
from scipy.integrate import solve_ivp

from jaxsplit import forces, potentials

X, V = np.random.default_rng(0).normal(size=(2, 3, 3))


def follow(force, x, v, t_end, **options):
    force = jax.jit(force)

    def rates(t, y):
        return np.concatenate([y[len(x) :], force(t, *np.split(y, 2))])

    return solve_ivp(rates, (0, t_end), np.r_[x, v], "DOP853", rtol=1e-12, atol=1e-12, **options)


def test_both_drags_slow_a_body_as_bernoullis_equation_says():
    drag = forces.linear_drag(0.5) + forces.quadratic_drag(0.2)
    speed = 0.5 / ((0.5 / 5 + 0.2) * np.e - 0.2)
    np.testing.assert_allclose(
        follow(drag, [0, 0], [3, 4], 2).y[2:, -1], [0.6 * speed, 0.8 * speed]
    )


def test_quadratic_drag_is_flat_at_rest():
    slopes = jax.jit(jax.jacrev(forces.quadratic_drag(2.0), 2))(0.0, X[0], np.zeros(3))
    np.testing.assert_array_equal(slopes, 0)


@pytest.mark.parametrize(("d", "magnetic"), [(2, 2.0), (3, [0, 0, 2]), (3, lambda t, x: [0, 0, 2])])
def test_a_charge_drifts_at_e_cross_b(d, magnetic):
    force = forces.lorentz(1.5, electric=[0, 1, 0][:d], magnetic=magnetic)
    gyration = 2 * np.pi / 3
    end = follow(force, [0] * d, [0] * d, gyration).y[:d, -1]
    np.testing.assert_allclose(end, [gyration / 2, 0, 0][:d], atol=1e-10)


def test_the_post_newtonian_term_turns_the_pericentre_as_einstein_found():
    force = forces.post_newtonian(1.0, 1e3) + (lambda t, x, v: -x / (x @ x) ** 1.5)
    run = follow(force, [0.4, 0], [0, 2], 7, events=lambda t, y: y[:2] @ y[2:])
    x, y = run.y_events[0][-1, :2]
    assert np.arctan2(y, x) == pytest.approx(6 * np.pi / (1e6 * 0.64), rel=1e-4)


def test_the_post_newtonian_term_is_relative_to_the_first_body():
    many = forces.post_newtonian(2.0, 3.0)
    about_origin = forces.post_newtonian(2.0, 3.0, about_origin=True)
    result = jax.jit(many)(0.0, X, V)
    np.testing.assert_array_equal(result[0], 0)
    np.testing.assert_allclose(result[1:], jax.jit(about_origin)(0.0, X[1:] - X[0], V[1:] - V[0]))
    assert np.isfinite(jax.jit(jax.jacrev(many, 1))(0.0, X, V)).all()


def test_each_particle_can_have_its_own_coefficient():
    def model(c):
        return forces.linear_drag(c) + forces.quadratic_drag(c) + forces.lorentz(c, magnetic=X[0])

    c = np.array([1.0, 2.0, 3.0])
    each = [
        jax.jit(lambda f, x, v: f(0.0, x, v))(model(1.0), x, v) for x, v in zip(X, V, strict=True)
    ]
    np.testing.assert_allclose(jax.jit(model(c))(0.0, X, V), c[:, None] * each)


def test_mistakes_are_named():
    with pytest.raises(ValueError, match="one for each particle"):
        forces.linear_drag([1, 2])(0.0, X, V)
    with pytest.raises(ValueError, match="three components"):
        forces.lorentz(1, magnetic=1.0)(0.0, X, V)
    with pytest.raises(ValueError, match="needs a field"):
        forces.lorentz(1)
    with pytest.raises(TypeError, match="cannot add Potential to Force"):
        forces.linear_drag(1) + potentials.point_mass(1)
