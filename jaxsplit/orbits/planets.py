"""The Sun and planets on 2000-01-01."""

import numpy as np

from jaxsplit.orbits.bodies import Bodies
from jaxsplit.orbits.units import G
from jaxsplit.state import State

# GM (au³/day²), position (au) and velocity (au/day) at JD 2451544.5 TDB, from the JPL ephemeris
# DE421 (Folkner, Williams & Boggs 2009).
_DE421 = {
    "Sun": (
        0.0002959122082855911,
        (-0.007139144575226782, -0.0026436418201383704, -0.0009214310674207248),
        (5.374260461408753e-06, -6.7619459876788415e-06, -3.0343656345754435e-06),
    ),
    "Mercury": (
        4.91254957186794e-11,
        (-0.14786722494914498, -0.40062847063855356, -0.19891423681606615),
        (0.021174245595553174, -0.005515502186892117, -0.005141099622304582),
    ),
    "Venus": (
        7.243452332698441e-10,
        (-0.7257693615625816, -0.039667692574042346, 0.027901496033704745),
        (0.0005189070014721604, -0.018515095629134396, -0.00836218073749724),
    ),
    "Earth-Moon": (
        8.997011408268049e-10,
        (-0.1756895927172825, 0.8861800956777145, 0.38442956519783256),
        (-0.01722463622176063, -0.0027713961996478575, -0.0012016237408775858),
    ),
    "Mars": (
        9.54954869562239e-11,
        (1.3832219215338357, -0.008149430982275035, -0.04104002424062603),
        (0.000753301385274803, 0.013807159706301725, 0.006312746535698895),
    ),
    "Jupiter": (
        2.82534584085505e-07,
        (3.996320970771069, 2.7309936618651407, 1.0732739914850236),
        (-0.004558099024436042, 0.005878008030858952, 0.0026305683897011422),
    ),
    "Saturn": (
        8.459706073308477e-08,
        (6.40141558690723, 6.170249692719418, 2.2730282403467235),
        (-0.004285745446182422, 0.003522771493525906, 0.0016393351307932846),
    ),
    "Uranus": (
        1.29202482579265e-08,
        (14.423378986699339, -12.510140988270548, -5.683129026513224),
        (0.002683753696880766, 0.002455012318071948, 0.001037269558104771),
    ),
    "Neptune": (
        1.52435910924974e-08,
        (16.803619904915223, -22.983580484717276, -9.825656422088965),
        (0.002584744295575843, 0.0016615420708146385, 0.0006157291073478132),
    ),
}
_EARTH_AND_MOON = {
    "Earth": (
        8.887692462968594e-10,
        (-0.17566379264392723, 0.8861993017157084, 0.3844346558688282),
        (-0.01722857157280703, -0.0027662504311188212, -0.0011993802384205824),
    ),
    "Moon": (
        1.0931894529945452e-11,
        (-0.1777871533631082, 0.8846186338592387, 0.3840156907489388),
        (-0.016904689942198316, -0.0031897501093605435, -0.0013840217673417193),
    ),
}


def solar_system(moon: bool = False) -> Bodies:
    """The Sun and the eight planets at 0 h TDB on 2000-01-01 (JD 2451544.5), which is t = 0.

    The figures are those of JPL's DE421 (Folkner, Williams & Boggs 2009), in the barycentric ICRF,
    whose xy plane is the Earth's equator. Each planet includes its moons.

    Args:
        moon: Give the Earth and the Moon apart, as bodies 3 and 4, in place of their centre of
            mass. Run these with `nbody`, as the Moon's orbit is not a Kepler orbit about the Sun.

    Returns:
        `Bodies` in au, days and solar masses, as NumPy float64 arrays.

    Examples:
        >>> bodies = js.orbits.solar_system()
        >>> bodies.names[5], round(1 / float(bodies.masses[5]), 2)
        ('Jupiter', 1047.35)
    """
    bodies = list(_DE421.items())
    if moon:
        bodies[3:4] = _EARTH_AND_MOON.items()
    names, figures = zip(*bodies, strict=True)
    gm, x, v = (np.array(column) for column in zip(*figures, strict=True))
    return Bodies(names, gm / gm[0], G["au-day"], State(x, v))
