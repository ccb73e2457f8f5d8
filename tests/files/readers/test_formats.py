import bz2
import gzip
import sys

import numpy as np
import pytest
from astropy import units as u
from astropy.table import MaskedColumn, Table

import jaxsplit as js

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
FORMATS = ["ascii.ecsv", "fits", "votable"]


def written(tmp_path, form, **changes):
    columns = {"name": ["Sun", "Earth"], "mass": [1, 3e-6] * u.Msun}
    columns |= {"x": [0, 1] * u.au, "y": [0, 149597.8707] * u.Mm}
    columns |= {"v_x": [0, 0] * u.km / u.s, "v_y": [0, 29.78] * u.km / u.s}
    Table(columns | changes).write(tmp_path / "table", format=form, overwrite=True)
    return (tmp_path / "table").read_bytes()


@pytest.mark.parametrize("form", FORMATS)
def test_declared_units_count(read, tmp_path, form):
    content = written(tmp_path, form)
    for bodies in (read(content, "au-yr"), read(gzip.compress(content), "au-yr")):
        assert (bodies.names, bodies.masses.tolist()) == (("Sun", "Earth"), [1, 3e-6])
        np.testing.assert_allclose(bodies.state.x[1], [1, 1, 0], rtol=1e-14)
        assert bodies.state.v[1, 1] == pytest.approx((29.78 * u.km / u.s).to_value(u.au / u.yr))
    swapped = read(content, "au-yr", "-,m,x,y,vy,vx")
    assert swapped.state.v[1, 0] == bodies.state.v[1, 1]


@pytest.mark.parametrize("form", FORMATS)
def test_a_masked_cell_or_a_cut_file_is_refused(read, tmp_path, form):
    masked = MaskedColumn([0.0, 1.0], mask=[False, True], unit="au")
    with pytest.raises(ValueError, match="row 2, column x: the cell is empty"):
        read(written(tmp_path, form, x=masked))
    with pytest.raises(ValueError, match="column x: 'kg' is not a known unit of x"):
        read(written(tmp_path, form, x=[0, 1] * u.kg))
    with pytest.raises(ValueError, match="cannot be read as"):
        read(written(tmp_path, form)[:300])


def test_a_column_of_vectors_gives_three(read, tmp_path):
    x = np.arange(6.0).reshape(2, 3)
    columns = {"MASS": [1, 2] * (1e10 * u.Msun), "POS": x * u.kpc, "VEL": x * u.kpc / u.Myr}
    Table(columns).write(tmp_path / "galaxy.fits")
    bodies = js.io.read_bodies(tmp_path / "galaxy.fits")
    assert (bodies.units, bodies.state.v.tolist()) == (("kpc", "Myr", "Msun"), x.tolist())


def test_without_astropy_the_error_says_what_to_install(read, tmp_path, monkeypatch):
    content = written(tmp_path, "ascii.ecsv")
    monkeypatch.setitem(sys.modules, "astropy.table", None)
    with pytest.raises(ImportError, match=r"jaxsplit\[astropy\]"):
        read(content)


@pytest.mark.parametrize("out", ["run.npz", "run/"])
def test_a_stored_run_goes_on_from_its_last_row(tmp_path, out):
    first = js.io.run("solar-system", "1yr", every=100, out=f"{tmp_path}/{out}")
    bodies = js.io.read_inputs(tmp_path / out)
    assert (bodies.names, bodies.units, bodies.epoch) == (first.names, first.units, 2451909.75)
    assert (bodies.masses.tolist(), bodies.G) == (first.bodies.masses.tolist(), first.bodies.G)
    assert (bodies.state.v.tolist(), bodies.state.t) == (first.last.v.tolist(), 0)
    in_km = js.io.read_bodies(tmp_path / out, "km-s").state.x
    np.testing.assert_allclose(in_km, first.last.x * 149_597_870.7, rtol=1e-15)
    with pytest.raises(ValueError, match="is at JD 2451909.75, but solar-system is at"):
        js.io.read_inputs(["solar-system", tmp_path / out])


def test_our_csv_lacks_masses_and_says_where_they_are(read):
    with pytest.raises(ValueError, match=r"no column mass among 't', 'name'.*\.npz or a folder"):
        read("t,name,x,y,z,vx,vy,vz\n0.0,Sun,0,0,0,0,0,0")


KINDS = {
    "a JPL kernel": b"DAF/SPK \2\0\0\0\6\0\0\0NIO2SPK",
    "a Gadget snapshot in format 1": b"\0\1\0\0" + bytes(256) + b"\0\1\0\0",
    "a Gadget snapshot in format 1 or 2": b"\x08\0\0\0HEAD\x08\1\0\0",
    "a REBOUND archive": b"REBOUND Binary File. Version: 4.0.0\0",
    "a Parquet table": b"PAR1\x15\4",
    "a NumPy array": b"\x93NUMPY\1\0",
    "HDF5: if it is a snapshot, unpack it": gzip.compress(b"\x89HDF\r\n\x1a\n"),
    "packed, and not by gzip": bz2.compress(b"name,mass"),
    "a web page": b"\n<!DOCTYPE html>\n<title>404</title>",
    "a SPICE text kernel": b"KPL/LSK\n\nLEAPSECONDS",
    "JSON": b'[{"name": "Sun", "mass": 1}]',
    "two-line elements": b"TOY\n1 99999U" + b" 0" * 30 + b"0\n2 99999  51.6416",
    "observations": b"99942         C2020 01 02.12345 01 02 03.45 +01 02 03.4" + b" " * 22 + b"500",
}


@pytest.mark.parametrize("kind", KINDS)
def test_a_file_of_a_known_kind_is_named_for_what_it_is(read, kind):
    with pytest.raises(ValueError, match=f"bodies.csv is {kind}"):
        read(KINDS[kind])


def test_a_kernel_is_named_by_every_reader_however_large_it_is(tmp_path):
    with open(tmp_path / "de441.bsp", "wb") as file:
        file.write(KINDS["a JPL kernel"])
        file.truncate(3 * 10**9)
    for reader in (js.io.read_inputs, js.io.read_horizons, js.io.read_snapshot):
        with pytest.raises(ValueError, match="is a JPL kernel"):
            reader(tmp_path / "de441.bsp")
