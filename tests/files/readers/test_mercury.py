import numpy as np
import pytest
import rebound

import jaxsplit as js
from jaxsplit.files.inputs import gather

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
CARTESIAN = " ONE    m=1.0E-03 r=3.D0 d=1.3\n 5.0 0.0 0.0\n 0.0 7.7E-03 0.0\n 0. 0. 0.\n"


def written(folder, size, style, bodies):
    text = f")O+_06 {size}-body initial data  (WARNING: Do not delete this line!!)\n) a comment\n"
    text += f" style (Cartesian, Asteroidal, Cometary) = {style}\n"
    text += " epoch (in days) = 2451000.5\n" * (size == "Big")
    (path := folder / f"{size.lower()}.in").write_text(text + bodies)
    return path


def test_big_bodies_come_with_their_star(tmp_path):
    bodies = js.io.read_bodies(written(tmp_path, "Big", "Cartesian", CARTESIAN))
    assert (bodies.names, bodies.masses.tolist()) == (("Star", "ONE"), [1, 0.001])
    assert bodies.state.x.tolist() == [[0, 0, 0], [5, 0, 0]] and bodies.state.v[1, 1] == 0.0077
    assert bodies.units == ("au", "day", "Msun") and "1 solar mass" in bodies.notes[0]
    # 1.988e27 kg at 1.3 g/cm³ fill a ball of 71,470 km.
    assert bodies.radii[1] * 149_597_870.7 == pytest.approx(71_470, rel=1e-4)


@pytest.mark.parametrize(
    ("style", "numbers", "elements"),
    [
        ("Asteroidal", "2 .3 10 20 30 40", {"M": np.radians(40)}),
        ("com", "1.4 .3 10\n20 30 2450900.5", {"T": -100}),
    ],
)
def test_elements_are_about_the_star_of_param_in(tmp_path, style, numbers, elements):
    (tmp_path / "param.in").write_text(") central mass = 7\n central mass (solar) = 0.5D0\n")
    big = written(tmp_path, "Big", style, f"b m = 0.01\n{numbers} 0 0 0\n")
    small = written(tmp_path, "Small", style, f"rock\n{numbers} 0 0 0\n")
    bodies = js.io.read_inputs([big, small])
    assert (bodies.names, bodies.masses.tolist()) == (("Star", "b", "rock"), [0.5, 0.01, 0])
    angles = dict(zip(["inc", "omega", "Omega"], np.radians([10, 20, 30]), strict=True))
    for row in (1, 2):
        simulation = rebound.Simulation()
        simulation.G = 0.01720209895**2
        simulation.add(m=0.5)
        simulation.add(m=bodies.masses[row], a=2, e=0.3, **angles, **elements)
        np.testing.assert_allclose(bodies.state.x[row], simulation.particles[1].xyz, atol=1e-13)
        np.testing.assert_allclose(bodies.state.v[row], simulation.particles[1].vxyz, atol=1e-15)


def test_small_bodies_of_another_epoch_need_the_solar_system(tmp_path):
    big = written(tmp_path, "Big", "Cartesian", CARTESIAN)
    small = written(tmp_path, "Small", "Ast", "rock Ep=2450400.5 a1=1e-9\n2 .3 10 20 30 40 0 0 0")
    with pytest.raises(ValueError, match="put solar-system before it"):
        gather([big, small], None)
    inputs = gather(["solar-system", small], None)
    assert inputs.visitors[0].epochs.tolist() == [2450400.5]
    assert any("non-gravitational" in note for note in inputs.notes)


@pytest.mark.parametrize(
    ("style", "bodies", "message"),
    [
        ("Polar", CARTESIAN, "line 3: the style must be"),
        ("Cartesian", CARTESIAN[:-10], "is cut short"),
        ("Cartesian", CARTESIAN[:-10] + CARTESIAN, "line 8: 'ONE' is not a number"),
        ("Cartesian", CARTESIAN.replace("m=", "k="), "line 5: 'k' is not one of"),
        ("Cartesian", CARTESIAN.replace("m=", "m=-"), "line 5: m cannot be negative"),
        ("Asteroidal", "b\n2 1.5 0 0 0 0 0 0 0", "line 5, column a: give a > 0 with e < 1"),
    ],
    ids=range(6),
)
def test_a_mistake_is_named_by_its_line(tmp_path, style, bodies, message):
    with pytest.raises(ValueError, match=message):
        js.io.read_bodies(written(tmp_path, "Big", style, bodies))
