import numpy as np
import pytest

from examples import paper_tables, real_or_complex

# −y after one period for N = 100 and 1,000, computed apart from jaxsplit in extended precision.
KEPLER_TABLE = {
    "R2": [[2.492e-1, 8.247e-3, 2.489e-2], [2.579e-3, 8.268e-5, 2.539e-4]],
    "R4": [[2.859e-2, 7.870e-5, 1.728e-3], [3.122e-6, 7.934e-9, 1.956e-7]],
    "Complex R4": [[3.129e-4, 3.140e-7, 7.724e-6], [3.029e-8, 3.140e-11, 7.754e-10]],
    "Richardson on R2": [[2.291e-3, 5.344e-6, 1.236e-4], [1.777e-7, 5.343e-10, 1.275e-8]],
}


@pytest.mark.parametrize("scheme", KEPLER_TABLE)
def test_kepler_errors_are_those_of_the_papers_tables(scheme):
    np.testing.assert_allclose(paper_tables.errors(scheme, (100, 1000)), KEPLER_TABLE[scheme], 1e-3)


@pytest.mark.parametrize(("scheme", "gain"), [("R2", 2), ("Runge–Kutta 2", 1)])
def test_richardson_gains_two_orders_on_r2_and_one_on_runge_kutta(scheme, gain):
    np.testing.assert_allclose(paper_tables.orders(scheme), 2, atol=0.2)
    np.testing.assert_allclose(paper_tables.orders(f"Richardson on {scheme}"), 2 + gain, atol=0.2)


@pytest.mark.slow
def test_paper_tables_prints_every_scheme_and_saves_its_plot(tmp_path, capsys):
    paper_tables.main(["--quick", "--out", str(tmp_path)])
    assert capsys.readouterr().out.count("N = 1,000") == len(paper_tables.SCHEMES)
    assert (tmp_path / "paper_tables.png").stat().st_size


@pytest.mark.slow
def test_complex_steps_are_more_accurate_and_survive_stiffness_but_let_energy_drift(tmp_path):
    short, long = real_or_complex.main(["--quick", "--out", str(tmp_path)])
    kepler, stiff = short.values()
    assert kepler["r4"][512].error > 90 * kepler["r4_complex"][512].error
    assert stiff["r4_complex"][512].error < 1e-2 and not stiff["r4"][512].error < 1

    def growth(method):
        errors = long["Kepler, e = 0.5"][method][real_or_complex.COARSE].energy_errors
        return errors[-50:].max() / errors[:50].max()

    assert growth("r4") < 1.2 and growth("r4_complex") > 1.5
    assert len(list(tmp_path.glob("*.png"))) == 5
