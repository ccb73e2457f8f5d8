import re

import numpy as np
import pytest
import rebound

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
PLANE = {"inc": 0.3, "Omega": 2.0, "omega": 4.0}


def by_rebound(**elements):
    simulation = rebound.Simulation()
    simulation.add(m=1.5)
    simulation.add(m=0.25, **elements)
    simulation.move_to_com()
    return np.array([[p.xyz for p in simulation.particles], [p.vxyz for p in simulation.particles]])


def pair(titles, cells):
    return f"name,mass,{titles}\nStar,1.5{',' * len(cells)}\nb,0.25,{','.join(map(str, cells))}"


@pytest.mark.parametrize(
    ("titles", "elements"),
    [
        ("a,e,M [rad]", {"a": 2, "e": 0.3, "M": 1}),
        ("Semi-major axis,Eccentricity,True anomaly (rad)", {"a": 2, "e": 0.3, "f": 1}),
        ("period,e,E [rad]", {"P": 7, "e": 0.3, "E": 1}),
        ("sma,ecc,mean_longitude_rad", {"a": 2, "e": 0.3, "l": 1}),
        ("a,e,tp", {"a": 2, "e": 0.3, "T": -3}),
        ("a,e,M [rad]", {"a": -2, "e": 1.7, "M": -4}),
        ("a,e,E [rad]", {"a": -2, "e": 1.7, "E": 1}),
        ("a,e,time of pericentre", {"a": -2, "e": 1.7, "T": 5}),
    ],
)
def test_elements_give_the_state_that_rebound_gives(read, titles, elements):
    content = pair(titles + ",i_rad,Omega_rad,omega_rad", [*elements.values(), *PLANE.values()])
    state = read(content, "nbody").state
    np.testing.assert_allclose([state.x, state.v], by_rebound(**elements, **PLANE), atol=1e-13)


@pytest.mark.parametrize("unit", ["", " (°)", "_deg"])
def test_degrees_are_declared_or_shown_by_their_size(read, unit):
    titles = ",".join(title + unit for title in ("i", "node", "long_peri", "M"))
    state = read(pair(f"q,e,{titles}", [1.4, 0.3, *np.degrees([0.3, 2, 6, 1])]), "nbody").state
    np.testing.assert_allclose([state.x, state.v], by_rebound(a=2, e=0.3, M=1, **PLANE), atol=1e-13)


def test_a_parabola_follows_barkers_equation(read):
    q, tan = 0.5, 3.0
    since = np.sqrt(2 * q**3 / 1.75) * (tan + tan**3 / 3)
    for title, cell in [("tp", -since), ("f [rad]", 2 * np.arctan(tan))]:
        x = read(pair(f"q,e,{title}", [q, 1, cell]), "nbody").state.x
        np.testing.assert_allclose(x[1] - x[0], [q * (1 - tan**2), 2 * q * tan, 0], atol=1e-13)


def test_a_moon_orbits_its_primary_and_what_is_assumed_is_noted(read):
    rows = ["name,primary,m,a,e", "Moon,Earth,0,0.01,0", "Sun,,1,,", "Earth,Sun,1e-4,1,0"]
    bodies = read("\n".join(rows), "nbody")
    x, v = bodies.state.x, bodies.state.v
    np.testing.assert_allclose([x[0] - x[2], v[0] - v[2]], [[0.01, 0, 0], [0, 0.1, 0]], atol=1e-15)
    assert bodies.notes[0].endswith("no column gives them: inc, node, peri, anomaly")


@pytest.mark.parametrize(
    ("titles", "cells", "message"),
    [
        ("a,e,i", [1, 0, 0.5], "column i: the unit is not known: it could be degrees or radians"),
        ("a,e", [1, 1.5], "line 3, column a: give a > 0 with e < 1"),
        ("a,e", [1, -0.5], "line 3, column e: an eccentricity cannot be negative"),
        ("a,q,e", [1, 1.5, 0.5], "line 3, column q: it is not a (1 - e)"),
        ("period,e", [1, 1], "line 3, column period: it fits no ellipse"),
        ("q,e,M [deg]", [1, 1, 5], "e is 1, which needs a true anomaly or a time"),
        ("q,e,f [deg]", [1, 2, 170], "the orbit never reaches this angle"),
        ("q,e,tp_jd", [1, 2, 2451544.5], "a column 'epoch'"),
        ("a,e", ["", ""], "only the central body, 'Star', can have no orbit"),
    ],
)
def test_elements_that_fit_no_orbit_or_several_are_refused(read, titles, cells, message):
    with pytest.raises(ValueError, match=re.escape(message)):
        read(pair(titles, cells))
