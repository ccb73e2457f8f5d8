"""JAX reuses a compiled program when tree structures are equal, so unlike systems must differ."""

import dataclasses
import itertools

import jax
import jax.numpy as jnp
import numpy as np
from common import CIRCLE, gravity

import jaxsplit as js


def test_no_two_kinds_of_system_have_equal_structures():
    masses = [1.0, 0.1]
    pull, well = js.potentials.point_mass(1.0), js.potentials.plummer(1.0, 0.1)
    systems = [
        js.nbody(masses),
        js.planetary(masses),
        js.regularized(js.nbody(masses)),
        js.newtonian(gravity, 1.0),
        js.conservative(gravity, 1.0),
        js.velocity_dependent(gravity, 1.0),
        js.first_order(gravity, 1.0),
        js.particle_sweep(gravity, 1.0),
        js.conservative(pull),
        js.conservative(well),
        js.conservative(js.potentials.hernquist(1.0, 0.1)),
        js.regularized(js.conservative(pull)),
    ]
    for first, second in itertools.combinations(map(jax.tree.structure, systems), 2):
        assert first != second


@jax.tree_util.register_dataclass
@dataclasses.dataclass
class Spring:
    strength: float

    def pull(self, x):
        return -self.strength * x


@jax.tree_util.register_dataclass
@dataclasses.dataclass
class Pendulum:
    strength: float

    def pull(self, x):
        return -self.strength * jnp.sin(x)


def by_law(t, x, law):
    return law.pull(x)


def test_the_class_of_a_users_parameter_is_part_of_the_structure_but_its_numbers_are_not():
    spring, stiffer, pendulum = (
        js.newtonian(by_law, law) for law in (Spring(1.0), Spring(np.float64(2)), Pendulum(1.0))
    )
    assert jax.tree.structure(spring) == jax.tree.structure(stiffer)
    assert jax.tree.structure(spring) != jax.tree.structure(pendulum)
    np.testing.assert_allclose(js.integrate(spring, CIRCLE, np.pi, dt=0.1).x, [-1, 0], atol=1e-9)
