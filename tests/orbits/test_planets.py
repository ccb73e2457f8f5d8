import numpy as np
import pytest

import jaxsplit as js


def test_the_earth_and_moon_have_the_mass_and_motion_of_their_centre():
    joined, apart = js.orbits.solar_system(), js.orbits.solar_system(moon=True)
    assert apart.names == (*joined.names[:3], "Earth", "Moon", *joined.names[4:])
    shares = apart.masses[3:5] / joined.masses[3]
    assert shares.sum() == pytest.approx(1, rel=1e-14)
    np.testing.assert_allclose(shares @ apart.state.x[3:5], joined.state.x[3], rtol=1e-13)
    np.testing.assert_allclose(shares @ apart.state.v[3:5], joined.state.v[3], rtol=1e-13)


@pytest.mark.slow
def test_with_the_moon_and_relativity_the_earth_stays_within_10_km_of_de421(data_file):
    table = data_file("solar_system/earth_moon_2010.csv")
    earth = np.loadtxt(table, delimiter=",", skiprows=1, usecols=(2, 3, 4))[0]
    _, masses, G, start = js.orbits.solar_system(moon=True)
    system = js.nbody(masses, G=G, extra=js.forces.relativity(G * masses, js.orbits.C["au-day"]))
    end = js.integrate(system, start, 3653.0, dt=1.0)
    assert np.linalg.norm(end.x[3] - earth) * 149597870.7 < 10
