import matplotlib.pyplot as plt
import numpy as np
import pytest

import jaxsplit as js

T = np.linspace(0, 6, 40)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def circles(*rates):
    angle = T[:, None] * rates
    x = np.stack([np.cos(angle), np.sin(angle), angle], -1)
    return js.Solution(T, x, x, np.ones(len(T), bool), 0)


def test_orbits_join_only_rows_that_follow_the_path_and_show_names_as_they_are():
    solution, names, (_, ax) = circles(1, 17), ["_a", r"$\b$"], plt.subplots()
    assert js.plot.orbits(solution, names=names, unit="au", ax=ax) is ax
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("x [au]", "y [au]")
    np.testing.assert_array_equal(ax.lines[0].get_xydata(), solution.x[:, 0, :2])
    assert [line.get_linestyle() for line in ax.lines] == ["-", "None"]
    assert [text.get_text() for text in ax.get_legend().get_texts()] == names
    ax.figure.canvas.draw()


def test_many_bodies_are_drawn_as_a_first_and_a_last_cloud():
    solution = circles(*range(50))
    ax = js.plot.orbits(solution, plane="xz")
    np.testing.assert_array_equal(ax.collections[1].get_offsets(), solution.x[-1][:, [0, 2]])


def test_the_energy_error_is_relative_to_the_first_row():
    ax = js.plot.energy_error([0, 1, 2], [-2.0, -2.002, -1.98], unit="yr")
    np.testing.assert_allclose(ax.lines[0].get_ydata()[1:], [1e-3, 1e-2])
    assert (ax.get_yscale(), ax.get_xlabel()) == ("log", "t [yr]")
    assert js.plot.energy_error([0, 1], [0.0, 0.0]).get_yscale() == "linear"


@pytest.mark.parametrize("model", [np.sin, np.sin(T)], ids=["function", "values"])
def test_a_fit_has_its_residuals_below(model):
    _, ax = plt.subplots()
    top, bottom = js.plot.fit(T, np.sin(T) + 0.25, model, sigma=0.1, unit="m/s", ax=ax)
    assert top is ax and bottom.get_position().y1 <= top.get_position().y0
    np.testing.assert_allclose(np.array(bottom.lines[0].get_ydata(), float), 0.25)
    assert bottom.get_ylabel() == "residual [m/s]"


def test_shapes_that_cannot_be_drawn_are_refused():
    with pytest.raises(ValueError, match="without save="):
        js.plot.orbits(js.Solution(T, None, None, None, 0))
    with pytest.raises(ValueError, match="2 bodies but 1 names"):
        js.plot.orbits(circles(1, 2), names=["a"])
    with pytest.raises(ValueError, match="data and model both"):
        js.plot.fit(T, T, T[1:])


def test_density_is_the_projected_mass_of_a_plummer_sphere():
    ax = js.plot.density(js.sample.plummer(200_000, mass=5), width=3, centre=(0, 0), pixels=15)
    middles = np.linspace(-1.4, 1.4, 15)
    exact = 5 / np.pi / (1 + middles**2 + middles[:, None] ** 2) ** 2
    assert np.std(ax.images[0].get_array() / exact) < 0.07
    assert np.mean(ax.images[0].get_array() / exact) == pytest.approx(1, abs=0.01)


def test_density_shows_the_plane_asked_for_and_leaves_out_bodies_that_are_gone():
    x = [[0.5, 9, -0.5], [np.nan] * 3]
    ax = js.plot.density(x, plane="xz", width=2, centre=(0, 0), pixels=2, unit="kpc")
    assert ax.images[0].get_array().tolist() == [[0, 1], [0, 0]]
    assert ax.get_ylabel() == "z [kpc]"
    for options in ({"width": -1}, {"pixels": 10**5}, {"masses": [1]}, {"plane": "xx"}):
        with pytest.raises(ValueError, match=next(iter(options))):
            js.plot.density(x, **options)
