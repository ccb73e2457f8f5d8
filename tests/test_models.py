import pickle

import astropy.units as u
import jax
import numpy as np
import pytest

import jaxsplit as js
from jaxsplit import forces, potentials

X, V = np.array([[0.0, 0.0, 0.0], [3.0, 0.0, 4.0]]), np.array([[0.0, 0.0, 0.0], [0.1, 0.4, 0.0]])
GALAXY = potentials.milky_way("MWPotential2014")
MODELS = [
    GALAXY + potentials.milky_way("MilkyWayPotential2022"),
    potentials.moving(potentials.triaxial_nfw(np.positive, 1.0, 0.9, 0.8), [1.0, 0.0, 0.0]),
    potentials.j2(1, 1, 1) + potentials.logarithmic(1) + potentials.rotating_bar(1, 1, 1, 1, 1),
    forces.from_potential(GALAXY.halo) + forces.dynamical_friction(0.1, GALAXY.halo),
    forces.relativity([1.0, 0.5], 10.0) + forces.post_newtonian(1.0, 10.0),
    forces.migration(1.0, 2.0, 3.0) + forces.outgassing(1.0, 2.0, 3.0, centre=np.ones(3)),
    forces.linear_drag(1.0, wind=np.ones(3))
    + forces.dynamical_friction(0.1, potentials.moving(GALAXY.halo, np.ones(3))),
]


def test_a_parameter_cannot_be_assigned_but_can_be_replaced():
    well = potentials.point_mass(1.0)
    with pytest.raises(AttributeError, match=r"replace\(gm="):
        well.gm = 2.0
    assert (well.replace(gm=10)(0.0, X[1]), well.gm) == (-2, 1)
    with pytest.raises(AttributeError, match="no parameter 'mass'"):
        well.replace(mass=2.0)


def test_an_array_is_copied_whatever_its_byte_order():
    rates = np.array([1.0, 2.0], ">f8")
    drag = forces.linear_drag(rates)
    rates[:] = 0
    np.testing.assert_allclose(drag(0.0, X.astype(">f8"), V.astype(">f8")), -2 * V)


def test_a_star_that_loses_mass_keeps_its_planet_on_meshcherskys_spiral():
    # With gm = 1 / (1 + kt), x / (1 + kt) is a Kepler orbit in the time t / (1 + kt).
    star = js.conservative(potentials.point_mass(lambda t: 1 / (1 + 0.1 * t)))
    end = js.integrate(star, js.State([1.0, 0.0], [0.1, 1.0]), 10.0, dt=0.1)
    np.testing.assert_allclose(end.x, [2 * np.cos(5), 2 * np.sin(5)], rtol=1e-10)


def test_a_forces_parameter_may_be_a_function_of_time_but_a_pattern_speed_may_not():
    np.testing.assert_allclose(forces.linear_drag(lambda t: [t, 2 * t])(3.0, X, V), -6 * V)
    with pytest.raises(TypeError, match="angle=lambda t"):
        potentials.rotating_bar(1, 1, 1, 1, lambda t: t)(1.0, X)


def test_a_value_that_would_be_refused_gives_no_result_when_it_is_traced():
    assert np.isnan(jax.jit(lambda a: potentials.plummer(1.0, a)(0.0, X[1]))(-1.0))


def test_units_are_not_dropped():
    assert potentials.triaxial_nfw(1, 1, 1, 1, angle=90 * u.deg).angle == pytest.approx(np.pi / 2)
    with pytest.raises(ValueError, match="G times the mass"):
        potentials.point_mass(1e10 * u.Msun)
    with pytest.raises(ValueError, match="units do not agree"):
        potentials.miyamoto_nagai(1.0, 3 * u.kpc, 280 * u.pc)
    with pytest.raises(ValueError, match="units do not agree"):
        potentials.plummer(1.0, 3 * u.kpc)(0.0, X * u.pc)


@pytest.mark.parametrize("model", MODELS, ids=range(len(MODELS)))
def test_every_model_can_be_pickled(model):
    copy = pickle.loads(pickle.dumps(model))
    assert repr(copy) == repr(model)
    assert jax.tree.structure(copy) == jax.tree.structure(model)


@pytest.mark.parametrize("model", [MODELS[0], MODELS[2], *MODELS[3:]], ids=range(6))
def test_every_model_keeps_float32_under_strict_promotion(model):
    vectors = np.float32([X] if isinstance(model, potentials.Potential) else [X, V])
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        total, slope = jax.eval_shape(
            jax.value_and_grad(lambda vectors: model(np.float32(0), *vectors).sum()), vectors
        )
    assert total.dtype == slope.dtype == np.float32
