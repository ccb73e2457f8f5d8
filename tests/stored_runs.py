import numpy as np
import pytest

# One small system serves most tests, so that its run is compiled once.
TRIO = """\
name,gm,x,y,z,vx,vy,vz
=1+1,0.001,0,3,0.1,-0.57,0,0
Star,1,0,0,0,0,0,0
"Inner, $b",0.0001,1,0,0,0,1.05,0.02
"""


@pytest.fixture
def trio(tmp_path, monkeypatch):
    """The path of a star with two planets, in an empty working folder."""
    monkeypatch.chdir(tmp_path)
    (tmp_path / "trio.csv").write_text(TRIO)
    return "trio.csv"


@pytest.fixture
def assert_same_bits():
    def check(a, b):
        for name in "txv":
            assert getattr(a.solution, name).tobytes() == getattr(b.solution, name).tobytes()
        np.testing.assert_array_equal(a.energy, b.energy)
        assert (a.settings, a.energy_error) == (b.settings, b.energy_error)

    return check
