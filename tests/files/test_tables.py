import gzip
import re
import tracemalloc

import numpy as np
import pytest

import jaxsplit as js
from jaxsplit.files import text
from jaxsplit.files.inputs import gather

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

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


AS_PEOPLE_SAVE_IT = {
    "clean": CLEAN,
    **{e: CLEAN.encode(e) for e in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")},
    **{repr(end): CLEAN.replace("\n", end) for end in ("\r\n", "\r", "\r\r\n")},
    "big-endian with its mark": ("\ufeff" + CLEAN).encode("utf-16-be"),
    "the end mark of DOS": CLEAN + "\x1a",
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
    "gzipped": gzip.compress(CLEAN.encode("utf-16")),
    "labelled comment": "# Columns: " + CLEAN,
    "comment parted otherwise": table("# " + HEADER.replace(",", " "), *ROWS),
    "tabs that line up": table(HEADER, *ROWS).replace(",", "\t").replace("Sun", "Sun\t"),
    "both decimal marks": CLEAN.replace(",", ";").replace("30.5", "30,5"),
    "wide digits and a trailing minus": CLEAN.replace("30.5", "３０．５").replace("-2,", "2-,"),
    "a row of totals": CLEAN + "Total,1.001,29.25,-1.5,1.125,0.011,-0.016,-0.001",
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
    "line 1: columns 3 ('x') and 9 ('pos_x')": CLEAN.replace("vz", "vz,pos_x"),
    "no column mass, x, y, vx, vy among 'Nom', 'Masse', 'Ort'": "Nom,Masse,Ort\nSol,1,0",
    "numbers from line 1 on, but no titles": table(*ROWS),
    "column epoch: the bodies are given at different times": table(
        "epoch," + HEADER, *(f"{t},{row}" for t, row in enumerate(ROWS))
    ),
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


def test_a_packed_file_past_the_limit_is_refused_before_it_is_all_unpacked(read, monkeypatch):
    monkeypatch.setattr(text, "MOST_BYTES", 3_000_000)
    for filling in (b"x", b"\n"):
        # Only a reader that goes on to the end would meet the damage there.
        with pytest.raises(ValueError, match="too large"):
            read(gzip.compress(filling * 6_000_000, 1)[:-20])
    with pytest.raises(ValueError, match="cannot be unpacked"):
        read(gzip.compress(CLEAN.encode())[:-20])


@pytest.mark.parametrize(
    "header",
    [
        "Body,Mass (kg),X Position (km),Y Position (km),Velocity X (km/s),Velocity Y (km/s)",
        "planet,mass_kg,pos_x_km,pos_y_km,xv_km_s,yv_km_s",
        "label,massKg,Initial position x [km],Initial position y [km],velX km/s,velY km/s",
        "name,kg mass,km_x,km_y,dx/dt (kms),dy/dt (kms)",
        "id,M_[kg],rx_[km],ry_[km],v_x0_[km/s],v_y0_[km/s]",
        "1:name,2:m [kg],3:x_i [km],4:y_i [km],5:vx_i [km/s],6:vy_i [km/s]",
        "name  mass kg  pos x km  pos y km  vel x km/s  vel y km/s",
    ],
)
def test_a_title_is_a_quantity_an_axis_and_a_unit_in_any_order(read, header):
    bodies = read(
        table(header, "Earth,1,2,3,4,5".replace(",", "," if "," in header else " ")), None
    )
    assert (bodies.names, bodies.units, bodies.notes) == (("Earth",), ("km", "s", "kg"), ())
    assert [*bodies.masses, *bodies.state.x[0], *bodies.state.v[0]] == [1, 2, 3, 0, 4, 5, 0]


def test_other_columns_are_passed_over_with_a_warning_and_a_note(read):
    others = ["px", "x_err", "a", "e", "T", "date", "colour"]
    rows = [f"{row},7,7,7,7,{i},2020-01-0{i + 1},red" for i, row in enumerate(ROWS)]
    with pytest.warns(UserWarning, match="passed over") as caught:
        bodies = read(table(",".join([HEADER, *others]), *rows))
    assert bodies.state.x.tolist() == read(CLEAN).state.x.tolist()
    assert bodies.notes == (str(caught[0].message),)
    assert all(repr(title) in bodies.notes[0] for title in others)


@pytest.mark.parametrize("above", ["", "3\n", "0,1,2,3,4,5,6,7\n", "Nom,Masse,c1,c2,c3,c4,c5,c6\n"])
@pytest.mark.parametrize("form", ["clean", "decimal commas", "tabs", "single spaces"])
def test_columns_name_what_has_no_titles_that_we_know(read, above, form):
    content = AS_PEOPLE_SAVE_IT[form].split("\n", 1)[1]
    if form == "clean" or "," not in above:
        bodies = read(above + content, columns=HEADER)
        assert bodies.state.v.tolist() == read(CLEAN).state.v.tolist()
        assert len(bodies.notes) == bool(above)
    with pytest.raises(ValueError, match="--columns"):
        read(above + content)


def test_columns_skip_and_keep_the_units_of_the_titles_they_replace(read):
    content = table("Masse (kg),n,Ort1_km,Ort2_km,u [m/s],w [m/s]", "1,9,2,3,4000,5000")
    bodies = read(content, "km-s", ["m", "-", "y", "x", "vx", "vy"])
    assert (bodies.state.x.tolist(), bodies.state.v.tolist()) == ([[3, 2, 0]], [[4, 5, 0]])
    with pytest.raises(ValueError, match="line 2, column 6: the row has 6 cells"):
        read(content, "km-s", "m,x,y,vx,vy")
    with pytest.raises(ValueError, match="line 1, column x: 'oops'"):
        read("1,oops,3,4,5\n1,2,3,4,5", "km-s", "m,x,y,vx,vy")


@pytest.mark.parametrize("comment", ["# Units: km, km/s, kg", "# -,kg,km,km,km,km/s,km/s,km/s"])
def test_units_in_a_comment_count(read, comment):
    bodies = read(table(HEADER, comment, *ROWS), "si")
    assert (bodies.state.x[2, 0], bodies.state.v[2, 0]) == (30500, 9)


def test_a_comment_on_units_that_is_not_understood_is_pointed_out(read):
    bodies = read(table("# units: millions of km", CLEAN))
    assert bodies.state.x[2, 0] == 30.5 and "line 1 speaks of units" in bodies.notes[0]


def test_mcluster_tables_count_time_in_myr(read):
    header = "#Mass_[Msun]\tx_[pc]\t\t\ty_[pc]\t\t\tz_[pc]\t\t\tvx_[km/s]\t\tvy_[km/s]\t\tvz_[km/s]"
    bodies = read(table(header, "0.5\t1\t2\t3\t1\t0\t0"), None)
    assert bodies.units == ("pc", "Myr", "Msun") and bodies.state.x.tolist() == [[1, 2, 3]]
    assert (bodies.G, bodies.state.v[0, 0]) == pytest.approx((4.4985e-3, 1.02271), rel=1e-4)
    scaled = read(table(re.sub(r"\[.*?\]", "[Nbody]", header), "0.5\t1\t2\t3\t1\t0\t0"), None)
    assert (scaled.G, scaled.units) == (1, None)


@pytest.mark.parametrize("times", [(0, 1.5), (0, -1.5), ("2020-01-01", "2020-02-01")])
@pytest.mark.parametrize("title", ["name", "kind"])
def test_a_table_of_several_times_gives_the_bodies_at_the_last(read, times, title):
    rows = [
        f"{t},{name},1,{x + i},0,0,0"
        for i, t in enumerate(times)
        for name, x in [("A", 0), ("B", 5)]
    ]
    bodies = read(table(f"time,{title},m,x,y,vx,vy", *rows))
    assert bodies.state.x[:, 0].tolist() == [1, 6]
    assert f"only the last, time = {times[1]}," in bodies.notes[0]


def test_a_body_that_is_gone_at_the_last_time_is_left_out(read):
    rows = ["0,A,1,0,0,0,0", "0,B,1,1,0,0,0", "1,A,2,0.5,0,0,0", "1,B,0,nan,nan,nan,nan"]
    bodies = read(table("t,name,mass,x,y,vx,vy", *rows))
    assert (bodies.names, bodies.masses.tolist()) == (("A",), [2])
    assert bodies.notes[1].endswith("gone by then: 'B'")


def test_a_row_that_looks_like_a_comment_is_pointed_out_and_quotes_keep_it(read):
    bodies = read(CLEAN.replace("Éos", "#1"))
    assert len(bodies.names) == 2 and re.search("line 3.*taken for a comment", bodies.notes[0])
    assert read(CLEAN.replace("Éos", '"#1"')).names[1] == "#1"


def test_radii_take_the_unit_of_the_positions_and_never_cost_the_table(read, tmp_path):
    def with_radii(title, *cells):
        return read(table(f"{HEADER},{title}", *map(",".join, zip(ROWS, cells, strict=True))))

    assert read(CLEAN).radii is None
    plain = gather(tmp_path / "bodies.csv", "au-day").fingerprint(False)
    assert with_radii("radius", "0.5", "0.25", "").radii.tolist() == [0.5, 0.25, 0]
    assert gather(tmp_path / "bodies.csv", "au-day").fingerprint(False) == plain
    assert with_radii("Radius [R_sun]", "1", "0", "0").radii[0] == pytest.approx(695_700 / AU_KM)
    flawed = with_radii("radius", "big", "1", "1")
    assert flawed.radii is None and "'radius' is passed over" in flawed.notes[0]
