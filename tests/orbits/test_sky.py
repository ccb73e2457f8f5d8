import astropy.units as u
import jax
import numpy as np
import pytest
from astropy.coordinates import ICRS, Galactocentric, SkyCoord

import jaxsplit as js
from jaxsplit.orbits import Observables, from_sky, to_sky

LOW, HIGH = [0, -90, 0.01, -9, -9, -300], [360, 90, 80, 9, 9, 300]
SEEN = Observables(*np.random.default_rng(0).uniform(LOW, HIGH, (20, 6)).T)
UNITS = ("deg", "deg", "kpc", "mas/yr", "mas/yr", "km/s")
STARS = SkyCoord(**{k: v * u.Unit(w) for k, v, w in zip(SEEN._fields, SEEN, UNITS, strict=True)})
SUN = {
    "galcen_distance": 8.3 * u.kpc,
    "z_sun": 27 * u.pc,
    "galcen_v_sun": [11, 232, 7] * u.km / u.s,
}
ASKEW = Galactocentric(galcen_coord=ICRS(260 * u.deg, -25 * u.deg), roll=3 * u.deg, **SUN)


@pytest.mark.parametrize(
    ("frame", "options"),
    [(Galactocentric(), {}), (Galactocentric(**SUN), SUN), (ASKEW, {"frame": ASKEW})],
)
def test_both_ways_agree_with_astropy(frame, options):
    moved = STARS.transform_to(frame)
    x, v = moved.cartesian.xyz.to_value("kpc").T, moved.velocity.d_xyz.to_value("kpc/Myr").T
    state = jax.jit(lambda seen: from_sky(*seen, **options))(SEEN)
    np.testing.assert_allclose(state.x, x, rtol=0, atol=1e-12)
    np.testing.assert_allclose(state.v, v, rtol=0, atol=1e-13)
    seen = jax.jit(lambda state: to_sky(state, **options))(js.State(x, v))
    np.testing.assert_allclose(seen, SEEN, rtol=0, atol=1e-10)


def test_derivatives_pass_both_ways_and_reach_the_sun():
    def seen_again(star, speed):
        sun = {"galcen_distance": 8.2, "z_sun": 0.0}
        state = from_sky(*star, galcen_v_sun=[0.0, 0.0, 0.0], **sun)
        return jax.numpy.stack(to_sky(state, galcen_v_sun=[speed, 0.0, 0.0], **sun))

    at_centre = np.array([266.4051, -28.936175, 5.0, 1.0, 2.0, 3.0])
    by_star, by_speed = jax.jit(jax.jacrev(seen_again, (0, 1)))(at_centre, 0.0)
    np.testing.assert_allclose(by_star, np.eye(6), atol=1e-12)
    np.testing.assert_allclose(by_speed, [0, 0, 0, 0, 0, -1], atol=1e-12)


def test_float32_stays_float32_under_strict_promotion():
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        seen = jax.eval_shape(lambda seen: to_sky(from_sky(*seen)), np.float32(SEEN))
    assert {column.dtype for column in seen} == {np.dtype("float32")}


def test_quantities_are_converted_and_mistakes_are_named():
    star = from_sky(np.pi * u.rad, 0, 500 * u.pc, 0, 0, 0)
    np.testing.assert_allclose(star.x, from_sky(180, 0, 0.5, 0, 0, 0).x)
    with pytest.raises(ValueError, match="distance for star 1"):
        from_sky(0, 0, [1, -1], 0, 0, 0)
    with pytest.raises(ValueError, match="radial_velocity for star 0"):
        from_sky(0, 0, 1, 0, 0, np.ma.array([1, 2], mask=[True, False]))
    with pytest.raises(ValueError, match="cannot be converted to kpc"):
        from_sky(0, 0, 1 * u.mas, 0, 0, 0)
    with pytest.raises(ValueError, match="both are in kpc"):
        from_sky(0, 0, 1, 0, 0, 0, z_sun=20.8)


def test_a_star_with_a_bad_number_can_be_flagged_alone():
    columns = np.array(SEEN)
    columns[[0, 1, 2, 2, 5], range(5)] = np.nan, 91, -1, np.inf, np.nan
    with pytest.raises(ValueError, match='ra for star 0.*invalid="flag"'):
        from_sky(*columns)
    stars, wanted = from_sky(*columns, invalid="flag"), from_sky(*SEEN)
    assert np.isnan([stars.x[:5], stars.v[:5]]).all()
    np.testing.assert_array_equal([stars.x[5:], stars.v[5:]], [wanted.x[5:], wanted.v[5:]])
