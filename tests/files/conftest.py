import pytest

import jaxsplit as js


@pytest.fixture
def read(tmp_path):
    """Read these bytes, or this text, as the file bodies.csv."""

    def read(content, units="au-day", columns=None):
        path = tmp_path / "bodies.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return js.io.read_bodies(path, units, columns)

    return read
