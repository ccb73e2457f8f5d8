"""Files with the attributes that GADGET-4, Arepo, GIZMO and SWIFT write."""

import numpy as np
import pytest

import jaxsplit as js
from jaxsplit import cli
from jaxsplit.files.inputs import gather

h5py = pytest.importorskip("h5py")
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

KPC, MASS = 3.085678e21, 1.989e43
GADGET = {"UnitLength_in_cm": KPC, "UnitMass_in_g": MASS, "UnitVelocity_in_cm_per_s": 1e5}
GIZMO = {"UnitLength_In_CGS": KPC, "UnitMass_In_CGS": MASS, "UnitVelocity_In_CGS": 1e5}
GIZMO_G, SWIFT_G = "Gravitational_Constant_In_Code_Inits", "PhysicalConstants/InternalUnits"
PERIODIC = {"Parameters": GADGET, "Config": {"PERIODIC": ""}}
MIDDLE, ACROSS = [[4.5, 5, 5], [5.5, 5, 5]], [[0.1, 5, 5], [9.9, 5, 5]]


def swift(*cgs):
    names = ("Unit length in cgs (U_L)", "Unit mass in cgs (U_M)", "Unit time in cgs (U_t)")
    return {name: [size] for name, size in zip(names, cgs, strict=True)}


@pytest.fixture
def pair(tmp_path):
    """Write two bodies that circle each other if the constant of gravity is G."""

    def pair(groups, G=1.0, x=MIDDLE):
        with h5py.File(tmp_path / "in.hdf5", "w") as file:
            file.create_group("Header").attrs.update(
                {"Time": 2.0, "Redshift": 0.0, "BoxSize": 10.0}
            )
            for name, attributes in groups.items():
                file.require_group(name).attrs.update(attributes)
            v = np.sqrt(G) * np.array([[0, -0.5, 0], [0, 0.5, 0]])
            columns = {
                "Coordinates": x,
                "Velocities": v,
                "Masses": [0.5, 0.5],
                "ParticleIDs": [1, 2],
            }
            file.create_group("PartType1").update(columns)
        return tmp_path / "in.hdf5"

    return pair


OWN_G = {
    "SWIFT": ({"Units": swift(1.0, 1.0, 1.0), SWIFT_G: {"newton_G": [1.0]}}, 1),
    "SWIFT, in other units than it ran in": (
        {"Units": swift(2.0, 3.0, 5.0), "InternalCodeUnits": swift(1.0, 1.0, 1.0)}
        | {SWIFT_G: {"newton_G": [1.0]}},
        3 * 25 / 8,
    ),
    "SWIFT's parameter": (
        {"Units": swift(1.0, 1.0, 1.0), "Parameters": {"PhysicalConstants:G": np.bytes_("2.")}},
        2,
    ),
    "GIZMO": ({"Header": GIZMO | {GIZMO_G: 1.0}}, 1),
    "GIZMO, physical": ({"Header": GIZMO | {GIZMO_G: 43007.1}}, 43007.1),
    "Gadget": ({"Parameters": GADGET | {"GravityConstantInternal": 4.0}}, 4),
}


@pytest.mark.parametrize("code", OWN_G)
def test_a_circular_pair_stays_circular_under_the_files_own_G(pair, tmp_path, code):
    first = js.io.read_snapshot(pair(*OWN_G[code]))
    js.io.write_snapshot(tmp_path / "a.hdf5", first)
    js.io.write_snapshot(tmp_path / "b.hdf5", first, keep_units=True)
    for found in (first, *(js.io.read_snapshot(tmp_path / f"{name}.hdf5") for name in "ab")):
        r, v = np.ptp(found.state.x[:, 0]), np.ptp(found.state.v[:, 1])
        assert found.G * found.masses.sum() / (r * v**2) == pytest.approx(1, rel=1e-13)
        assert (found.units is None) == ("physical" not in code)


@pytest.mark.parametrize(
    "groups",
    [
        {"Header": {"Time": 1 / 128, "Redshift": 127.0}},
        {"Header": {"Time": 0.0, "Redshift": 49.0, "Omega0": 0.3}},
        {"Header": {"Time": 1.0, "Omega_Matter": 0.3}},
        {"Header": {"Redshift": [1.0], "Scale-factor": [0.5]}},
        {"Cosmology": {"Cosmological run": [1]}},
        {"Policy": {"cosmological integration": [1]}},
    ],
    ids=range(6),
)
def test_a_cosmology_is_refused_with_or_without_its_flag(pair, groups):
    with pytest.raises(ValueError, match="cosmological run"):
        js.io.read_snapshot(pair(groups))
    assert len(js.io.read_snapshot(pair(groups | {"Units": {"ComovingIntegrationOn": 0}})).ids) == 2


@pytest.mark.parametrize(
    ("groups", "x", "words"),
    [
        (PERIODIC, MIDDLE, "is a periodic box"),
        ({"Parameters": {"InitialConditions:periodic": np.bytes_("1")}}, MIDDLE, "is a periodic"),
        ({"RuntimePars": {"PeriodicBoundariesOn": 1}}, MIDDLE, "is a periodic box"),
        ({"Header": GIZMO}, ACROSS, "may be a periodic box"),
        ({"Header": GIZMO}, MIDDLE, None),
        ({"Config": {"SELFGRAVITY": ""}}, ACROSS, None),
        ({"Parameters": {"InitialConditions:periodic": np.bytes_("0")}}, ACROSS, None),
        (
            {"Parameters": {"PeriodicBoundariesOn": 1}, "Config": {"GRAVITY_NOT_PERIODIC": ""}},
            ACROSS,
            None,
        ),
    ],
    ids=range(8),
)
def test_a_periodic_box_is_read_with_a_warning(pair, groups, x, words):
    snapshot = js.io.read_snapshot(pair(groups, x=x))
    for said in (snapshot.notes, gather(snapshot, None).doubts):
        assert [words in line for line in said if "periodic box" in line] == [True] * bool(words)
    np.testing.assert_allclose(snapshot.state.x, x, rtol=1e-6)


def test_writing_keeps_the_box_and_on_request_the_units(pair, tmp_path):
    snapshot = js.io.read_snapshot(pair(PERIODIC), "si")
    moved = snapshot.state.replace(x=snapshot.state.x * [2, 1, 1])
    js.io.write_snapshot(tmp_path / "si.hdf5", snapshot, moved)
    js.io.write_snapshot(tmp_path / "kept.hdf5", snapshot, moved, keep_units=True)
    with h5py.File(tmp_path / "si.hdf5") as si, h5py.File(tmp_path / "kept.hdf5") as kept:
        assert si["Header"].attrs["BoxSize"] == pytest.approx(10 * KPC / 100)
        header, bodies = kept["Header"].attrs, kept["PartType1"]
        found = [header[name] for name in ("BoxSize", "Time", "PeriodicBoundariesOn", *GADGET)]
        assert [header["MassTable"][1], *found] == pytest.approx([0.5, 10, 2, 1, *GADGET.values()])
        np.testing.assert_allclose(bodies["Coordinates"], [[9, 5, 5], [1, 5, 5]], rtol=1e-14)
        np.testing.assert_allclose(bodies["Velocities"][:, 1], [-0.5, 0.5], rtol=1e-14)
        assert kept["Units"].attrs["Unit time in cgs (U_t)"] == pytest.approx(KPC / 1e5)


def test_only_a_snapshot_has_units_to_keep(pair, tmp_path):
    with pytest.raises(ValueError, match="no units to keep"):
        js.io.run("solar-system", out=tmp_path / "a.hdf5", keep_units=True)
    with pytest.raises(ValueError, match="end the output's name in .hdf5"):
        js.io.run(pair(PERIODIC), out=tmp_path / "a.npz", keep_units=True)


@pytest.mark.slow
def test_a_periodic_box_runs_with_a_warning_and_goes_back_in_its_units(pair, tmp_path, capsys):
    path, stored = pair(PERIODIC, G=43021.9), tmp_path / "run.npz"
    command = ["run", path, "--until=1Myr", "--every=1Myr", "--no-cache", "--out"]
    assert cli.main([*command, tmp_path / "a.hdf5", "--keep-units"]) == 0
    assert "warning: " + str(path) + " is a periodic box" in capsys.readouterr().err
    assert cli.main([*command, stored]) == 0
    js.io.save(js.io.load(stored), tmp_path / "b.hdf5", keep_units=True)
    elapsed = 1e6 * 365.25 * 86400 * 1e5 / KPC
    angle = np.sqrt(43021.9) * elapsed
    for name in "ab":
        with h5py.File(tmp_path / f"{name}.hdf5") as file:
            assert file["Header"].attrs["Time"] == pytest.approx(2 + elapsed, rel=1e-12)
            wanted = [5 + np.cos(angle) / 2, 5 + np.sin(angle) / 2, 5]
            np.testing.assert_allclose(file["PartType1/Coordinates"][1], wanted, atol=1e-6)


def test_a_run_stored_before_the_files_G_counted_still_matches_it(pair):
    stored = gather(pair({"Header": GIZMO}), None).fingerprint(False)
    inputs = gather(pair({"Header": GIZMO | {GIZMO_G: 43007.1}}), None)
    assert inputs.fingerprint(False) != stored and inputs.matches(stored, False)


def test_hdf5_that_is_no_snapshot_is_named_so(tmp_path):
    h5py.File(tmp_path / "other.h5", "w").close()
    with pytest.raises(ValueError, match="is HDF5, but not a Gadget snapshot"):
        js.io.read_inputs(tmp_path / "other.h5")
