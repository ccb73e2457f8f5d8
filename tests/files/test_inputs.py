import numpy as np
import pytest
from horizons_text import horizons_text

import jaxsplit as js

AU_KM = 149_597_870.7


@pytest.mark.slow
def test_ceres_meets_the_last_row_of_its_file_within_50_km(data_file):
    path = data_file("horizons/ceres_csv_au_d.txt")
    ceres = js.io.read_horizons(path)
    run = js.io.run(["solar-system", path], ceres.t[-1] - ceres.t[0], every=10)
    assert (run.names[-1], run.bodies.masses[-1], run.bodies.epoch) == (ceres.target, 0, ceres.t[0])
    c, s = np.cos(tilt := np.radians(84381.448 / 3600)), np.sin(tilt)
    found = (run.solution.x[:, -1] - run.solution.x[:, 0]) @ [[1, 0, 0], [0, c, -s], [0, s, c]]
    assert np.linalg.norm(found - ceres.x, axis=-1).max() * AU_KM < 50


@pytest.mark.slow
def test_ceres_about_the_barycentre_is_where_its_elements_about_the_sun_put_it(data_file):
    names = ["ceres_labelled_au_d.txt", "ceres_elements_labelled.txt"]
    bodies = js.io.read_inputs(["solar-system", *(data_file(f"horizons/{n}") for n in names)])
    # The Sun is a million km from the barycentre; the rest is Pluto and the asteroids.
    assert np.linalg.norm(bodies.state.x[-1] - bodies.state.x[-2]) * AU_KM < 200


@pytest.mark.slow
def test_a_body_of_another_epoch_is_carried_with_relativity():
    start = np.array([[0.19, 0, 0]]), np.array([[0, 0.053, 0.005]])  # much like Icarus
    first, later = (
        js.io.Ephemeris(str(day), "Sun (10)", "ICRF", np.array([2451544.5 + day]), *start)
        for day in (0, 2000)
    )
    carried = js.io.read_inputs(["solar-system", later, first]).state.x[-1]
    full = js.io.run(["solar-system", first], 2000, every=1000, relativity=True).last.x[-1]
    assert np.linalg.norm(carried - full) * AU_KM < 5  # relativity makes some thousand km


@pytest.mark.slow
def test_bodies_of_two_epochs_are_brought_to_the_first():
    start = np.array([[2.5, 0, 0]]), np.array([[0, 0.011, 0]])
    early = js.io.Ephemeris("early", "Sun (10)", "ICRF", np.array([2451544.5]), *start)
    end = js.io.run(["solar-system", early], 100, every=10).last
    state = (a[-1:] - a[5] for a in (end.x, end.v))
    late = js.io.Ephemeris("late", "Jupiter Barycenter (5)", "ICRF", early.t + 100, *state)
    both = js.io.read_inputs(["solar-system", late, early])
    assert (both.names[-2:], both.epoch) == (("late", "early"), 2451644.5)
    np.testing.assert_allclose(both.state.x[-2:], end.x[[-1, -1]], rtol=0, atol=1e-7)


@pytest.mark.parametrize(
    ("text", "named"),
    [
        (horizons_text(center="Earth (399)"), r"its centre, Earth \(399\)"),
        (horizons_text().replace("BODY CENTER", "Mauna Kea"), "its centre, .*Mauna Kea"),
        (horizons_text(frame="FK4/B1950.0"), "its frame, FK4/B1950.0"),
        (horizons_text(target="Mercury (199)"), r"its target, Mercury \(199\)"),
        (horizons_text(jd=1000.5), "its epoch, JD 1000.5"),
        (horizons_text(target="Pluto (999)"), "for that barycentre, body 9"),
        (horizons_text(target="Patroclus (920000617)"), "for that barycentre, body 20000617"),
        (horizons_text().replace("GEOMETRIC", "ASTROMETRIC"), "light time"),
        (horizons_text().replace("   VX    VY    VZ\n", ""), "no velocities"),
    ],
    ids=range(9),
)
def test_what_cannot_be_converted_is_refused_by_name(tmp_path, text, named):
    (tmp_path / "probe.txt").write_text(text)
    with pytest.raises(ValueError, match=f"probe.txt cannot be converted: .*{named}"):
        js.io.read_inputs(["solar-system", tmp_path / "probe.txt"])


def test_a_table_has_no_date_or_frame_to_convert_to(trio, tmp_path):
    (tmp_path / "probe.txt").write_text(horizons_text())
    with pytest.raises(ValueError, match="probe.txt is a Horizons file.*put solar-system before"):
        js.io.read_inputs([trio, "probe.txt"])
    with pytest.raises(ValueError, match="trio.csv has no units"):
        js.io.read_inputs(["solar-system", trio])


def test_tables_are_joined_in_the_units_of_the_first(tmp_path):
    header = "name,gm,x_km,y_km,vx_km_s,vy_km_s"
    (tmp_path / "twin.csv").write_text(f"{header}\nTwin,1.32712440e11,{100 * AU_KM},0,0,4.74047")
    bodies = js.io.read_inputs(["solar-system", tmp_path / "twin.csv"])
    assert bodies.masses[-1] == pytest.approx(1, rel=1e-8)
    assert bodies.state.x[-1, 0] == pytest.approx(100, rel=1e-14)
    assert bodies.state.v[-1, 1] * 365.25 == pytest.approx(1, rel=1e-6)


def test_with_the_moon_apart_horizons_three_centres_near_the_earth_differ():
    planets, start = js.orbits.solar_system(moon=True), np.array([[0.01, 0, 0]])
    centres = ["Earth (399)", "Moon (301)", "Earth-Moon Barycenter (3)"]
    probes = [
        js.io.Ephemeris(c[0], c, "ICRF", np.array([2451544.5]), start, start) for c in centres
    ]
    x = js.io.read_inputs(["solar-system", *probes], moon=True).state.x[10:] - start
    expected = [*planets.state.x[3:5], js.orbits.solar_system().state.x[3]]
    np.testing.assert_allclose(x, expected, rtol=0, atol=1e-14)
