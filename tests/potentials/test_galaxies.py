import jax
import numpy as np
import pytest

import jaxsplit as js
from jaxsplit import potentials

X = np.array([[8.0, 0, 0], [0.03, -0.02, 0.01], [0, 0, 1.5], [3.0, -3.5, 0.4], [-40.0, 70, 25]])
# In kpc/Myr², by galpy 1.12.1 (Bovy 2015) and gala 1.13.0 (Price-Whelan 2017).
ACCELERATIONS = {
    "MWPotential2014": [
        [-0.006327938044, 0, 0],
        [-0.1198345676, 0.07988971171, -0.04087538239],
        [0, 0, -0.02423269296],
        [-0.007143764929, 0.008334392417, -0.00485525832],
        [0.0001512618075, -0.0002647081631, -9.601891264e-05],
    ],
    "MilkyWayPotential2022": [
        [-0.006889009936, 0, 0],
        [-0.6001743302, 0.4001162201, -0.2011784065],
        [0, 0, -0.0234126296],
        [-0.006950680008, 0.008109126676, -0.005124112999],
        [0.0001857091116, -0.0003249909454, -0.0001164446936],
    ],
}
pull = jax.jit(lambda potential, x: -jax.grad(lambda x: potential(0.0, x).sum())(x))


@pytest.mark.parametrize("name", ACCELERATIONS)
def test_the_milky_way_pulls_as_in_galpy_and_gala(name):
    np.testing.assert_allclose(pull(potentials.milky_way(name), X), ACCELERATIONS[name], rtol=2e-9)


def test_the_triaxial_halo_pulls_as_in_gala_and_can_be_turned():
    wanted = np.array([-0.004138069175, 0.00596018194, -0.0008620977449])
    halo = potentials.triaxial_nfw(1e12 * js.orbits.G["kpc-myr"], 15.0, 0.9, 0.8)
    quarter = np.array([[0.0, -1, 0], [1, 0, 0], [0, 0, 1]])
    np.testing.assert_allclose(pull(halo, X[3]), wanted, rtol=2e-9)
    turned = pull(halo.replace(angle=np.pi / 2), quarter @ X[3])
    np.testing.assert_allclose(turned, quarter @ wanted, rtol=2e-9)


def test_a_part_of_the_milky_way_can_be_read_replaced_or_left_out():
    whole = potentials.milky_way("MWPotential2014")
    bare = potentials.milky_way("MWPotential2014", bulge=None, disc=potentials.point_mass(8.0))
    assert bare(0.0, X[0]) == pytest.approx(whole.halo(0.0, X[0]) - 1)
    with pytest.raises(TypeError, match="no part 'disk'"):
        potentials.milky_way("MWPotential2014", disk=None)
    with pytest.raises(ValueError, match="MWPotential2014 or MilkyWayPotential2022"):
        potentials.milky_way("MW")


def test_a_moving_potential_is_centred_where_it_is_told():
    well = potentials.point_mass(10.0)
    for centre in ([3, 0], lambda t: [t, 0], lambda t: js.State([t, 0], [1, 0])):
        np.testing.assert_allclose(potentials.moving(well, centre)(3.0, [[0, 4], [3, 2]]), [-2, -5])
    with pytest.raises(TypeError, match="give path"):
        potentials.moving(well, js.State([3, 0], [1, 0]))
    with pytest.raises(ValueError, match="give one position"):
        potentials.moving(well, np.ones((4, 2)))(0.0, [1.0, 0.0])
