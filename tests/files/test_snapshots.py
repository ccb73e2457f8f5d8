import sys

import numpy as np
import pytest

import jaxsplit as js

h5py = pytest.importorskip("h5py")

G = js.orbits.G["kpc-myr"]
KM_S = 1.0227121650537e-3  # in kpc/Myr
GADGET = {
    "UnitLength_in_cm": 3.085678e21,
    "UnitMass_in_g": 1.989e43,
    "UnitVelocity_in_cm_per_s": 1e5,
}
X = np.arange(12.0).reshape(4, 3)


@pytest.fixture
def galaxy(tmp_path):
    """A file with a halo of one mass and stars of many, and the bodies in it."""
    bodies = js.sample.hernquist(60, mass=1e12, radius=30, G=G)
    bodies.masses[40:] *= np.linspace(0.1, 0.2, 20)
    types, ids = np.repeat([1, 4], [40, 20]), 2**40 + np.arange(60)[::-1]
    state = bodies.state.replace(t=250.0)
    js.io.write_snapshot(tmp_path / "galaxy.hdf5", bodies, state, types=types, ids=ids)
    return tmp_path / "galaxy.hdf5", bodies, types, ids


def gadget_file(path, header=GADGET, first_id=0, **changes):
    """Four halo bodies as Gadget writes them: in float32, with their mass in the table."""
    columns = {"Coordinates": np.float32(X), "Velocities": np.float32(-X)}
    columns |= {"ParticleIDs": first_id + np.arange(4, dtype="u4")} | changes
    with h5py.File(path, "w") as file:
        file.create_group("Header").attrs.update({"MassTable": [0, 0.5, 0], "Time": 2.0} | header)
        for name, values in columns.items():
            if values is not None:
                file[f"PartType1/{name}"] = values
    return path


def test_a_snapshot_comes_back_to_the_same_bits(galaxy):
    path, bodies, types, ids = galaxy
    found = js.io.read_snapshot(path)
    pairs = zip(
        (found.state.x, found.state.v, found.masses, found.types, found.ids, found.state.t),
        (bodies.state.x, bodies.state.v, bodies.masses, types, ids, 250.0),
        strict=True,
    )
    for a, b in pairs:
        np.testing.assert_array_equal(a, b)
    assert (found.units, found.G) == (("kpc", "Myr", "Msun"), G)
    with h5py.File(path) as file:
        assert "Masses" not in file["PartType1"] and "Masses" in file["PartType4"]


@pytest.mark.filterwarnings("ignore")
def test_pynbody_opens_ours_with_its_families_and_units(galaxy):
    path, bodies, _, ids = galaxy
    theirs = pytest.importorskip("pynbody").load(str(path))
    assert (len(theirs.dm), len(theirs.star)) == (40, 20)
    np.testing.assert_array_equal(theirs["iord"], ids)
    np.testing.assert_allclose(theirs["pos"].in_units("kpc"), bodies.state.x, rtol=1e-3)
    np.testing.assert_allclose(theirs["vel"].in_units("km s^-1"), bodies.state.v / KM_S, rtol=1e-3)
    np.testing.assert_allclose(theirs["mass"].in_units("Msol"), bodies.masses, rtol=1e-3)


def test_gadgets_units_become_kpc_myr_and_solar_masses(tmp_path):
    declared = js.io.read_snapshot(gadget_file(tmp_path / "a.hdf5"))
    with pytest.warns(UserWarning, match="declares no units"):
        assumed = js.io.read_snapshot(gadget_file(tmp_path / "b.hdf5", {}))
    for found in (declared, assumed):
        np.testing.assert_allclose(found.state.x, X, rtol=1e-6)
        np.testing.assert_allclose(found.state.v, -X * KM_S, rtol=1e-6)
        np.testing.assert_allclose(found.masses, 0.5e10, rtol=1e-3)
        assert found.state.t == pytest.approx(2 / KM_S, rel=1e-6)


def test_any_file_of_a_split_snapshot_gives_all_its_bodies(tmp_path):
    header = GADGET | {"NumFilesPerSnapshot": 2, "NumPart_Total": [0, 8, 0]}
    paths = [gadget_file(tmp_path / f"snap.{k}.hdf5", header, 4 * k) for k in (0, 1)]
    assert js.io.read_snapshot(paths[1]).ids.tolist() == list(range(8))
    paths[0].unlink()
    with pytest.raises(FileNotFoundError, match="snap.0.hdf5"):
        js.io.read_snapshot(paths[1])


@pytest.mark.parametrize(
    "changes, message",
    [
        ({"Velocities": None}, "has no Velocities"),
        ({"Velocities": X[:3]}, r"must be numbers of shape \(4, 3\)"),
        ({"Coordinates": np.where(X == 7, np.nan, X)}, "row 2, holds NaN"),
        ({"Masses": -np.ones(4)}, "mass that is negative"),
        ({"header": {"MassTable": np.zeros(6)}}, "has no Masses"),
        ({"header": {"NumPart_Total": [0, 5]}}, "header counts 5"),
        ({"header": {"ComovingIntegrationOn": 1}}, "cosmological run"),
        ({"header": GADGET | {"UnitMass_in_g": 0.0}}, "not positive"),
    ],
)
def test_a_file_that_cannot_be_used_is_refused_with_the_cause(tmp_path, changes, message):
    with pytest.raises(ValueError, match=message):
        js.io.read_snapshot(gadget_file(tmp_path / "bad.hdf5", **changes))


def test_a_file_that_is_cut_short_or_is_not_hdf5_is_refused(galaxy):
    path = galaxy[0]
    for content, message in [(path.read_bytes()[:3000], "damaged"), (b"x y z", "not HDF5")]:
        path.write_bytes(content)
        with pytest.raises(ValueError, match=message):
            js.io.read_snapshot(path)


def test_writing_refuses_bad_labels_and_keeps_a_file_that_exists(galaxy):
    path, bodies, *_ = galaxy
    with pytest.raises(FileExistsError):
        js.io.write_snapshot(path, bodies)
    for options, message in [
        ({"types": 6}, "from 0 to 5"),
        ({"ids": np.zeros(60, int)}, "a number twice"),
        ({"units": "au-day"}, "are not in au-day"),
        ({"state": js.State(X, X)}, r"shape \(60, 3\)"),
    ]:
        with pytest.raises(ValueError, match=message):
            js.io.write_snapshot(path, bodies, force=True, **options)
    assert len(js.io.read_snapshot(path).masses) == 60


def test_without_h5py_the_error_says_what_to_install(galaxy, monkeypatch):
    monkeypatch.setitem(sys.modules, "h5py", None)
    with pytest.raises(ImportError, match="pip install h5py"):
        js.io.read_snapshot(galaxy[0])
