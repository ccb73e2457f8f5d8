import json

import numpy as np
import pytest
from horizons_text import horizons_text

import jaxsplit as js

AU_KM = 149_597_870.7
FILES = [
    "ceres_csv_au_d.txt",
    "ceres_elements_csv.txt",
    "ceres_elements_labelled.txt",
    "ceres_labelled_au_d.txt",
    "earth_labelled_km_d.txt",
    "earth_position_only_km_s.txt",
    "jupiter_unlabelled_km_s.txt",
    "mercury_labelled_km_s.txt",
]


@pytest.mark.parametrize("name", FILES)
def test_every_form_of_horizons_file_is_read(data_file, name):
    expected = json.loads(data_file("horizons/expected.json").read_text())[name]
    found = js.io.read_horizons(data_file(f"horizons/{name}"))
    assert (found.target, found.center) == (expected["target"], expected["centre"])
    assert found.frame == expected["reference_frame"]
    assert found.t[[0, -1]].tolist() == [float(expected["first_jd"]), float(expected["last_jd"])]
    assert found.x.shape == (expected["rows"], 3)
    row = {key: float(value) for key, value in expected["first_row"].items()}
    if expected["kind"] == "elements":
        angles = np.radians([row[key] for key in ("IN", "OM", "W", "MA")])
        gm = np.radians(row["N"]) ** 2 * row["A"] ** 3
        x, v = js.orbits.from_elements(gm, row["A"], row["EC"], *angles)
    else:
        au = AU_KM if expected["units"].startswith("KM") else 1
        day = 86400 if expected["units"].endswith("S") else 1
        x = np.array([row[key] for key in "XYZ"]) / au
        v = np.array([row["V" + key] for key in "XYZ"]) * day / au if "VX" in row else None
    np.testing.assert_allclose(found.x[0], x, rtol=1e-12)
    if v is None:
        assert found.v is None
    else:
        np.testing.assert_allclose(found.v[0], v, rtol=1e-12)


def test_elements_give_the_vectors_that_horizons_gives(data_file):
    vectors, elements = (js.io.read_horizons(data_file(f"horizons/{name}")) for name in FILES[:2])
    np.testing.assert_allclose(elements.x, vectors.x, rtol=0, atol=1e-13)
    np.testing.assert_allclose(elements.v, vectors.v, rtol=0, atol=1e-15)


def test_an_older_header_keeps_its_ecliptic_plane(tmp_path):
    older = "ICRF/J2000.0\nCoordinate systm: Ecliptic and Mean Equinox of Reference Epoch"
    (tmp_path / "old.txt").write_text(
        horizons_text(frame=older).replace("JDTDB", "JDCT ").replace("e s", "e\u00a0s"), "utf-8"
    )
    (tmp_path / "new.txt").write_text(horizons_text(frame="Ecliptic of J2000.0"), "utf-16")
    old, new = (js.io.read_inputs(["solar-system", tmp_path / n]) for n in ("old.txt", "new.txt"))
    assert old.state.v.tolist() == new.state.v.tolist()
    v = old.state.v[-1] - old.state.v[0]
    assert np.degrees(np.arctan2(v[2], v[1])) == pytest.approx(23.4392911)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("$$EOE", "", "cut short"),
        ("$$SOE", "", "no Horizons table"),
        ("JDTDB", "JDUT", "times are JDUT"),
        ("AU-D", "LY-D", "the unit 'LY'"),
        ("Center body", "Other", "no line 'Center body name'"),
        ("2.5E+00", "2.5F", "line 11, column X: '2.5F' is not a number"),
    ],
)
def test_a_spoilt_horizons_file_is_refused_with_the_cause(tmp_path, old, new, message):
    (tmp_path / "probe.txt").write_text(horizons_text().replace(old, new))
    with pytest.raises(ValueError, match=f"probe.txt.*{message}"):
        js.io.read_horizons(tmp_path / "probe.txt")


@pytest.mark.parametrize(
    "text",
    [
        json.dumps({"signature": {"version": "1.2"}, "result": horizons_text()}, indent=1),
        horizons_text().replace("\n", "\r"),
        horizons_text().replace(
            "Reference frame : ICRF",
            "Coordinate systm: Earth Mean Equator and Equinox of Reference Epoch",
        ),
        horizons_text()
        .replace("   X     Y     Z\n   VX    VY    VZ", "EC QR IN OM W TA")
        .replace("Output type", "System GM : 3.025E-04 au^3/d^2\nOutput type")
        .replace("X = 2.5E+00", "EC= 0 QR= 2.5 IN= 0 OM= 0 W = 0 TA= 0")
        .replace("3.025E-04", str(2.5 * 0.011**2)),
    ],
    ids=["json", "bare CR", "no frame line", "system GM"],
)
def test_newer_and_older_forms_read_like_the_usual_one(tmp_path, text):
    (tmp_path / "probe").write_bytes(text.encode())
    state = js.io.read_inputs(["solar-system", tmp_path / "probe"]).state
    found = [a[-1] - a[0] for a in (state.x, state.v)]
    np.testing.assert_allclose(found, [[2.5, 0, 0], [0, 0.011, 0]], atol=1e-15)


def test_an_error_from_the_api_is_passed_on(tmp_path):
    (tmp_path / "probe.json").write_text('{"error": "No matches found."}')
    with pytest.raises(ValueError, match="Horizons answered: No matches found"):
        js.io.read_horizons(tmp_path / "probe.json")
