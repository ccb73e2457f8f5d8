import re
import tracemalloc

import numpy as np
import pytest

import jaxsplit as js
from jaxsplit.files import text

CLEAN = """\
name,mass,x,y,z,vx,vy,vz
Sun,1,0,0,0,0,0,0
Éos,0.001,-1.25,0.5,0.125,0.002,-0.017,0.003
Voyager 1,0,30.5,-2,1,0.009,0.001,-0.004
"""
ALIGNED = """\
name        mass      x     y      z     vx      vy      vz
Sun            1      0     0      0      0       0       0
Éos        0.001  -1.25   0.5  0.125  0.002  -0.017   0.003
Voyager 1      0   30.5    -2      1  0.009   0.001  -0.004
"""
HEADER, *ROWS = CLEAN.splitlines()
AU_KM = 149_597_870.7


def table(*lines):
    return "\n".join(lines)


@pytest.fixture
def read(tmp_path):
    def read(content, units="au-day"):
        path = tmp_path / "bodies.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return js.io.read_bodies(path, units)

    return read


AS_PEOPLE_SAVE_IT = {
    "clean": CLEAN,
    **{e: CLEAN.encode(e) for e in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")},
    **{repr(end): CLEAN.replace("\n", end) for end in ("\r\n", "\r", "\r\r\n")},
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "semicolons": "sep=;\n" + CLEAN.replace(",", ";"),
    "tabs": CLEAN.replace(",", "\t"),
    "tabs and decimal commas": CLEAN.replace(",", "\t").replace(".", ","),
    "quoted decimal commas": re.sub(r"(-?\d+)\.(\d+)", r'"\1,\2"', CLEAN),
    "aligned": ALIGNED,
    "ragged": CLEAN.replace(",", "   "),
    "single spaces": CLEAN.replace(",", " ").replace("Voyager 1", '"Voyager 1"'),
    "commented header": "# " + CLEAN,
    "padded": CLEAN.replace(",", " , "),
    "title and comments": table("My x, y", "# it's \"so", HEADER, "", "# a,b", *ROWS, ",,,", " "),
    "closing remark": table(HEADER, ROWS[0] + "  # the centre", *ROWS[1:]),
    "repeated header": table(HEADER, ROWS[0], HEADER, *ROWS[1:]),
    "extra columns": table(HEADER + ",x_err,note", *(row + ',7,"a,\nb"' for row in ROWS)),
    "order and case": table(
        *(",".join(row.split(",")[::-1]) for row in ["Name,M,X,Y,Z,V_x,VY,vZ", *ROWS])
    ),
    "fortran and minus": CLEAN.replace("0.001", "1.0D-3").replace("-", "−"),
    "row of units": table(HEADER, ",Msun,au,au,au,au/d,au/d,au/d", *ROWS),
}


@pytest.mark.parametrize("form", AS_PEOPLE_SAVE_IT)
def test_a_file_as_people_save_it_reads_like_a_clean_one(read, form):
    bodies = read(AS_PEOPLE_SAVE_IT[form])
    assert bodies.names == ("Sun", "Éos", "Voyager 1")
    assert bodies.masses.tolist() == [1, 0.001, 0]
    assert bodies.state.x.tolist() == [[0, 0, 0], [-1.25, 0.5, 0.125], [30.5, -2, 1]]
    assert bodies.state.v.tolist() == [[0, 0, 0], [0.002, -0.017, 0.003], [0.009, 0.001, -0.004]]
    assert pytest.approx(0.01720209895**2, rel=1e-14) == bodies.G


MISTAKES = {
    "line 3, column x: the cell is empty": CLEAN.replace("-1.25", ""),
    "line 4, column mass: the cell is empty": ALIGNED.replace("1      0   30", "1          30"),
    "line 4, column vz: the row has 7": CLEAN.replace("1,0,30", "1,30").replace(",", "  "),
    "line 3, column x: 'nan' is not": CLEAN.replace("-1.25", "nan"),
    "line 3, column x: '1_0' is not": CLEAN.replace("-1.25", "1_0"),
    "line 3, column x: '1e999' is too large": CLEAN.replace("-1.25", "1e999"),
    "line 3, column name: the cell is empty": CLEAN.replace("Éos", ""),
    "line 3, column mass: a mass cannot be negative": CLEAN.replace("s,0.001", "s,-1"),
    "line 3, column 9: the row has 9 cells": CLEAN.replace("-1.25", "-1,25"),
    "line 3, column x: '1,250' is ambiguous": CLEAN.replace("-1.25", '"1,250"'),
    "line 4, column x: '30,5' has another decimal mark": CLEAN.replace("30.5", '"30,5"'),
    "line 3, columns x, y, z: 'Éos' is at the same place as 'Sun' on line 2": CLEAN.replace(
        "-1.25,0.5,0.125", "0,-0.0,0"
    ),
    "line 1: columns 2 ('mass') and 9 ('gm')": CLEAN.replace("vz", "vz,gm"),
    "line 1: there is no column vz": CLEAN.replace("vz", "w"),
    "line 1, column x [ell]: 'ell' is not a known unit": CLEAN.replace(",x,", ",x [ell],"),
    "line 1, column vx [km]: 'km' is not a known unit": CLEAN.replace(",vx,", ",vx [km],"),
    "the unit is not known: it is given for x": CLEAN.replace(",x,", ",x [km],"),
    "line 3: the row cannot be cut": CLEAN.replace("Éos", '"Éos'),
    "line 4: it is not text": CLEAN.encode().replace(b"Voy", b"V\xf6y"),
    "has no bodies": HEADER,
    "is empty": "",
    "is a workbook": b"PK\x03\x04",
}


@pytest.mark.parametrize("message", MISTAKES)
def test_a_mistake_is_named_by_file_line_and_column(read, message):
    with pytest.raises(ValueError, match=r"bodies\.csv.*" + re.escape(message)):
        read(MISTAKES[message])


@pytest.mark.parametrize(
    "header",
    [
        "name,mass [kg],x [km],y [km],vx (km/s),vy (km/s)",
        "NAME,M_KG,X_KM,Y_KM,VX_KM_S,VY_KM_PER_S",
        "name,m/kg,x/km,y/km,vx [km s^-1],vy [km·s⁻¹]",
    ],
)
def test_units_come_from_the_header(read, header):
    content = table(header, f"Earth,5.972e24,{AU_KM},0,0,29.78")
    bodies = read(content, None)
    assert bodies.units == ("km", "s", "kg")
    assert pytest.approx(6.6743e-20, rel=1e-14) == bodies.G
    assert bodies.state.x.tolist() == [[AU_KM, 0, 0]]
    converted = read(content, "au-day")
    np.testing.assert_allclose(converted.state.x, [[1, 0, 0]], rtol=1e-15)
    np.testing.assert_allclose(converted.state.v[0, 1], 29.78 * 86400 / AU_KM, rtol=1e-15)
    np.testing.assert_allclose(converted.masses, 3.003e-6, rtol=1e-3)


def test_units_are_asked_for_where_they_change_the_answer(read):
    row = "a,1,0,0,0,0"
    for header in ["name,mass,x,y,vx,vy", "name,mass,x_au,y_au,vx_au_d,vy_au_d"]:
        with pytest.raises(ValueError, match="column mass: the unit is not known: give --units"):
            read(table(header, row), None)
    with pytest.raises(ValueError, match="column gm: the unit is not known"):
        read(table("name,gm,x_au,y_au,vx_km_s,vy_km_s", row), None)
    bodies = read(table("name,gm,x,y,vx,vy", row), None)
    assert (bodies.G, bodies.units) == (1, None)
    assert read(table("name,gm,x_km,y_km,vx_km_s,vy_km_s", row), None).units == ("km", "s", "gm")


def test_a_power_of_ten_in_a_unit_scales_the_column(read):
    bodies = read(table("name,mass (10^24 kg),x,y,vx,vy", "Earth,5.972,0,0,0,0"), "si")
    np.testing.assert_allclose(bodies.masses, 5.972e24, rtol=1e-15)


def test_thousands_are_read_where_the_file_proves_them(read):
    bodies = read(table("name;gm;x;y;vx;vy", "a;1;1.234.567,5;1.234;0;0"), None)
    assert bodies.state.x.tolist() == [[1234567.5, 1234, 0]]


def test_a_file_past_the_limit_is_refused(read, tmp_path):
    with pytest.raises(ValueError, match="limit is 2,000,000 lines"):
        read(HEADER + "\nx" * text.MOST_LINES)
    with open(tmp_path / "sparse.csv", "wb") as file:
        file.truncate(text.MOST_BYTES + 1)
    with pytest.raises(ValueError, match="too large"):
        js.io.read_bodies(tmp_path / "sparse.csv")


def test_memory_grows_as_the_number_of_bodies(read):
    def peak(count):
        content = table(HEADER, *(f"b{i},1,{i},0,0,0,0,0" for i in range(count)))
        tracemalloc.start()
        assert len(read(content).names) == count
        size = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return size

    assert peak(8000) < 4.5 * peak(2000)
