"""The claims of the fitting examples."""

import json

import numpy as np
import pytest
from numpy.testing import assert_allclose

from examples import error_bars, gj876, learn_force, posterior, s2_black_hole, weigh_jupiter


@pytest.mark.slow
def test_ten_years_of_motion_weigh_jupiter_to_a_part_in_100_000(tmp_path):
    gm = weigh_jupiter.main(["--out", str(tmp_path)])
    assert_allclose(gm, 2.82534584085505e-07, rtol=1e-5)  # DE421
    assert (tmp_path / "weigh_jupiter.png").exists()


@pytest.mark.slow
def test_s2_weighs_the_black_hole_as_a_keplerian_fit_does(data_file, tmp_path):
    path = data_file("s2/fit.json")
    expected = json.loads(path.read_text())["refit"]["free_offsets_and_drifts"]["parameters"]
    result = s2_black_hole.main([str(path.parent), "--out", str(tmp_path)])
    assert result.converged and (round(result.chi2, 1), result.dof) == (691.4, 321)
    for name, (value, error) in expected.items():
        assert_allclose(result.params[name], value, rtol=0, atol=0.02 * error, err_msg=name)
        assert_allclose(result.errors[name], error, rtol=0.1, err_msg=name)


@pytest.mark.slow
def test_a_simulated_s2_gives_back_its_parameters(tmp_path):
    result = s2_black_hole.main(["--out", str(tmp_path)])
    for name, truth in s2_black_hole.SIMULATED.items():
        assert abs(result.params[name] - truth) < 3 * result.errors[name], name


@pytest.mark.slow
def test_the_planets_of_gj876_pull_on_each_other(data_file, tmp_path):
    ellipses, bodies = gj876.main([str(data_file("rv/gj876_keck.vels")), "--out", str(tmp_path)])
    assert ellipses.converged and bodies.converged
    assert (round(ellipses.chi2), round(bodies.chi2, 1)) == (1655, 365.4)
    for name, values, last_digit in [
        ("mass_mjup", [0.62, 1.93], 0.01),
        ("period_days", [30.35, 60.94], 0.01),
        ("e", [0.22, 0.025], 0.005),
        ("omega_deg", [198, 176], 1),
        ("mean_anomaly_deg", [309, 175], 1),
    ]:
        assert_allclose(bodies.params[name], values, rtol=0, atol=last_digit, err_msg=name)


@pytest.mark.slow
def test_a_simulated_gj876_gives_back_its_parameters(tmp_path):
    _, bodies = gj876.main(["--out", str(tmp_path)])
    for name, truth in gj876.SIMULATED.items():
        assert np.all(abs(np.asarray(bodies.params[name]) - truth) < 3 * bodies.errors[name]), name


@pytest.mark.slow
def test_a_network_learns_a_force_from_noisy_trajectories(tmp_path):
    result, miss = learn_force.main(["--quick", "--out", str(tmp_path)])
    assert miss < 0.05 and result.chi2 < 1.5 * result.prediction.size


@pytest.mark.slow
def test_the_posterior_agrees_with_least_squares_and_holds_the_truth(tmp_path):
    samples, result = posterior.main(["--quick", "--out", str(tmp_path)])
    for name, truth in posterior.TRUTH.items():
        draws, error = samples[name], result.errors[name]
        assert abs(draws.mean() - result.params[name]) < 0.3 * error
        assert abs(draws.mean() - truth) < 3 * error
        assert_allclose(draws.std(), error, rtol=0.2)


@pytest.mark.slow
def test_error_bars_hold_the_truth_two_times_in_three(tmp_path):
    held = error_bars.main(["--out", str(tmp_path)])
    assert len(held) == 3 and all(0.60 <= part <= 0.76 for part in held.values()), held
