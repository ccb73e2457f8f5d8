import pickle
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import jaxsplit as js

T = np.linspace(0.0, 4.0, 40)
NOISE = np.random.default_rng(0).standard_normal(T.size)
DATA = 3.0 * np.exp(-0.7 * T) + 0.5 + 0.05 * NOISE
LBFGS, ADAM = optax.lbfgs(), optax.adam(0.03)
every_solver = pytest.mark.parametrize(
    "optimizer", [None, LBFGS, ADAM], ids=["trf", "lbfgs", "adam"]
)


def decay(p):
    return p[0] * jnp.exp(-p[1] * T) + p[2]


def decay32(p):
    return p[0] * jnp.exp(-p[1] * T.astype(np.float32)) + p[2]


def scipy_fit(keep=slice(None), **options):
    values, covariance = scipy.optimize.curve_fit(
        lambda t, a, k, c: a * np.exp(-k * t) + c,
        T[keep],
        DATA[keep],
        [1.0, 0.5, 0.0],
        np.full(T.size, 0.05)[keep],
        absolute_sigma=True,
        method="trf",
        jac="3-point",
        ftol=1e-14,
        xtol=1e-14,
        gtol=1e-14,
        **options,
    )
    return values, covariance


def assert_within_a_hundredth_of_an_error_bar(params, values, covariance):
    assert_allclose((params - values) / np.sqrt(covariance.diagonal()), 0, atol=0.01)


def test_values_covariance_and_chi2_match_scipy():
    result = js.fit(decay, [1, 1, 0], list(DATA), 0.05)
    values, covariance = scipy_fit()
    assert result.converged and result.dof == 37 and result.undetermined == ()
    assert_allclose(result.params, values, rtol=1e-7)
    assert_allclose(result.covariance, covariance, rtol=1e-6)
    assert_allclose(result.errors, np.sqrt(covariance.diagonal()), rtol=1e-6)
    assert_allclose(result.prediction, decay(values), rtol=1e-7)
    assert_allclose(result.chi2, np.sum((decay(values) - DATA) ** 2) / 0.05**2, rtol=1e-10)


def test_pytrees_with_broadcast_sigma_give_weighted_means():
    rows = np.random.default_rng(1).normal(size=(5, 2))
    result = js.fit(
        lambda p: {"rows": jnp.tile(p["star"]["x"], (5, 1)), "pair": (p["m"], p["m"])},
        {"star": {"x": [0.0, 0.0]}, "m": 1},
        {"rows": rows, "pair": (1.0, 6.0)},
        {"rows": [0.1, 10.0], "pair": (1.0, 2.0)},
    )
    assert result.names == ("m", "star.x[0]", "star.x[1]")
    assert_allclose(result.params["star"]["x"], rows.mean(axis=0))
    assert_allclose(result.errors["star"]["x"], np.array([0.1, 10.0]) / 5**0.5)
    assert_allclose([result.params["m"], result.errors["m"]], [2.0, 0.8**0.5])


@every_solver
def test_missing_data_are_left_out(optimizer):
    keep = np.arange(T.size) % 3 > 0
    data, sigma = np.where(keep, DATA, np.nan), np.where(keep, 0.05, np.nan)
    result = js.fit(decay, [1.0, 1.0, 0.0], data, sigma, optimizer=optimizer)
    assert result.converged and result.dof == keep.sum() - 3
    assert_within_a_hundredth_of_an_error_bar(result.params, *scipy_fit(keep))


def test_masked_data_are_missing():
    result = js.fit(decay, [1.0, 1.0, 0.0], np.ma.masked_where(T > 3, DATA + 9 * (T > 3)), 0.05)
    assert_allclose(result.params, scipy_fit(T <= 3)[0], rtol=1e-7)


def decay_in_units(units, origin, p):
    return decay((p - origin) / units)


@every_solver
@pytest.mark.parametrize(
    ("units", "origin", "guess"),
    [
        ([1e6, 1e-6, 1.0], 0.0, [1.0, 1.0, 1.0]),
        ([1e-15, 1.0, 1e30], 0.0, [1.0, 1.0, 0.0]),
        ([1e12, 1e-12, 1.0], 0.0, [0.0, 1.0, 0.0]),
        ([1e6, 1e-6, 1.0], 0.0, [0.0, 0.0, 0.0]),
        ([1e-6, 1e-2, 1.0], [0.0, 2452490.0, 0.0], [1.0, 1.0, 0.0]),
    ],
)
def test_units_origins_and_zero_guesses_do_not_matter(optimizer, units, origin, guess):
    if optimizer is not None and not any(guess):
        guess = [1.0, 0.0, 0.0]  # With no size and no slope, nothing tells the scale of the rate.
    units, origin = np.array(units), np.zeros(3) + origin
    model = jax.tree_util.Partial(decay_in_units, units, origin)
    result = js.fit(model, origin + units * guess, DATA, 0.05, optimizer=optimizer)
    values, covariance = scipy_fit()
    assert result.converged
    assert_within_a_hundredth_of_an_error_bar((result.params - origin) / units, values, covariance)
    assert_allclose(result.errors / units, np.sqrt(covariance.diagonal()), rtol=1e-3)


@every_solver
def test_data_without_noise_converge(optimizer):
    result = js.fit(decay, [1.0, 1.0, 0.0], decay([3.0, 0.7, 0.0]), optimizer=optimizer)
    assert result.converged
    assert_allclose(result.params, [3.0, 0.7, 0.0], atol=1e-5)


@pytest.mark.parametrize("size", [1e-30, 1e-6, 1e40])
def test_a_size_may_be_guessed_wrong_by_many_powers_of_ten(size):
    # With a free floor, a tiny size can lead into a second valley, where the rate goes to zero.
    *values, floor = scipy_fit()[0]
    bounds = ([-1e300, -1e300, floor], [1e300, 1e300, floor])
    result = js.fit(decay, [size, 0.3, floor], DATA, 0.05, bounds=bounds)
    assert_allclose(result.params[:2], values, rtol=1e-6)


@every_solver
@pytest.mark.parametrize("rate", [0.0, 0.3, 0.6])
def test_a_bound_holds_and_is_named(optimizer, rate):
    bounds = (0.0, [np.inf, 0.6, 5.0])
    result = js.fit(decay, [1.0, rate, 0.0], DATA, 0.05, bounds=bounds, optimizer=optimizer)
    assert result.converged and result.at_bounds == ("params[1]",) and result.params[1] <= 0.6
    assert_within_a_hundredth_of_an_error_bar(result.params, *scipy_fit(bounds=bounds))
    assert "at a bound" in str(result)


@every_solver
def test_equal_bounds_fix_a_parameter(optimizer):
    bounds = ((-np.inf, 0.7, -np.inf), (np.inf, 0.7, np.inf))
    result = js.fit(decay, [1.0, 0.7, 0.0], DATA, 0.05, bounds=bounds, optimizer=optimizer)
    linear = np.linalg.lstsq(np.stack([np.exp(-0.7 * T), T**0], axis=1), DATA)[0]
    assert_allclose(result.params, [linear[0], 0.7, linear[1]], atol=1e-4)
    assert (result.params[1], result.errors[1], result.dof) == (0.7, 0.0, 38)


def test_bounds_may_name_only_some_parameters():
    result = js.fit(lambda p: p, {"a": 1.0, "b": 1.0}, {"a": -1, "b": -1}, bounds=({"a": 0}, None))
    assert_allclose([result.params["a"], result.params["b"]], [0.0, -1.0], atol=1e-8)


def wave(rate):
    return jnp.sin(jnp.sqrt(rate) ** 2 * T)


def test_several_starts_escape_a_false_minimum():
    result = js.fit(wave, 1.0, np.sin(5 * T), 0.1, starts=[-1.0, 4.7, 9.0])
    assert_allclose(result.params, 5.0)
    assert result.start_chi2[0] > 1000 and np.isnan(result.start_chi2[1])
    assert result.chi2 == result.start_chi2[2]


@pytest.mark.slow
@pytest.mark.parametrize("optimizer", [None, LBFGS, optax.sgd(2.0)], ids=["trf", "lbfgs", "sgd"])
def test_the_fit_steps_back_from_nan(optimizer):
    tried = []

    def logarithm(p):
        jax.debug.callback(tried.append, p)
        return jnp.log(p)

    result = js.fit(logarithm, 1.0, -3.0, 0.01, optimizer=optimizer)
    assert min(tried) <= 0 and result.converged
    assert_allclose(result.params, np.exp(-3.0), rtol=1e-4)


@every_solver
def test_running_out_of_steps_is_reported(optimizer):
    with pytest.warns(RuntimeWarning, match="did not converge within max_steps=2"):
        result = js.fit(decay, [1.0, 1.0, 0.0], DATA, 0.05, optimizer=optimizer, max_steps=2)
    assert not result.converged and "did not converge" in str(result) and result.steps == 2


def test_a_minimum_behind_a_wall_of_nan_is_not_called_converged():
    with pytest.warns(RuntimeWarning, match="no step lowers it"):
        result = js.fit(lambda p: jnp.where(p < 1, p, jnp.nan), 0.0, 2.0)
    assert not result.converged and 0.99 < result.params < 1


def test_a_guess_with_no_slope_is_not_called_converged():
    with pytest.warns(RuntimeWarning, match="no parameter changes the model"):
        assert js.fit(lambda p: p**2, 0.0, 4.0).undetermined == ("params",)


def test_undetermined_parameters_are_named_and_the_rest_keep_their_errors():
    def model(p):
        # The angle cancels only up to rounding.
        one = jnp.hypot(jnp.cos(p["angle"] + T), jnp.sin(p["angle"] + T))
        return one * decay([p["a"] * p["b"], p["rate"], p["floor"]])

    guess = {"a": 1e6, "b": 1e-6, "rate": 1.0, "floor": 0.0, "unused": 2.0, "angle": 0.3}
    result = js.fit(model, guess, DATA, 0.05)
    assert result.converged and result.undetermined == ("a", "angle", "b", "unused")
    assert all(result.errors[name] == np.inf for name in result.undetermined)
    assert_allclose(result.errors["rate"], scipy_fit()[1][1, 1] ** 0.5, rtol=1e-6)
    assert "cannot determine a, angle, b, unused" in str(result)


def test_strongly_correlated_parameters_are_still_determined():
    result = js.fit(lambda p: p[0] + p[1] * (T + 2452490.0), [0.0, 0.0], DATA, 0.05)
    slope, covariance = np.polyfit(T, DATA, 1, w=np.full(T.size, 20.0), cov="unscaled")
    assert result.converged and result.undetermined == ()
    assert_allclose([result.params[1], result.errors[1]], [slope[0], covariance[0, 0] ** 0.5], 1e-6)


def test_fewer_data_than_parameters_leave_some_undetermined():
    result = js.fit(lambda p: [p[0] + p[1], p[2]], [0.0, 0.0, 0.0], [1.0, 2.0])
    assert result.undetermined == ("params[0]", "params[1]")
    assert_allclose(result.errors[2], 1.0)


def smooth(units, p):
    return jnp.concatenate([p / units, jnp.diff(p / units)])


@pytest.mark.slow
@pytest.mark.parametrize(
    "optimizer", [LBFGS, optax.adam(optax.exponential_decay(0.01, 200, 0.1))], ids=["lbfgs", "adam"]
)
def test_an_optimizer_fits_thousands_of_parameters_of_all_scales(optimizer):
    units = np.logspace(-6, 6, 20_000)
    data = np.random.default_rng(2).normal(size=2 * units.size - 1)
    model = jax.tree_util.Partial(smooth, units)
    result = js.fit(model, np.zeros(units.size), data, optimizer=optimizer)
    eye = scipy.sparse.eye_array(units.size, format="csr")
    design = scipy.sparse.vstack([eye, eye[1:] - eye[:-1]])
    exact = scipy.sparse.linalg.spsolve(design.T @ design, design.T @ data)
    assert result.converged and len(str(result).splitlines()) < 50
    assert_allclose(result.params / units, exact, atol=0.01)
    with pytest.raises(ValueError, match="fit fewer parameters"):
        _ = result.errors
    with pytest.raises(ValueError, match="optimizer=optax.lbfgs"):
        js.fit(model, np.zeros(units.size), data)


@pytest.mark.slow
def test_errors_of_a_large_fit_are_computed_on_request():
    result = js.fit(lambda p: 2 * p, np.zeros(300), np.arange(300.0), 0.1, optimizer=LBFGS)
    assert "when .errors is first read" in str(result)
    assert_allclose(result.errors, 0.05)
    assert "0.05" in str(result)


def test_an_optimizer_sees_the_structure_of_the_parameters():
    frozen = optax.multi_transform({"a": ADAM, "b": optax.set_to_zero()}, {"a": "a", "b": "b"})
    with pytest.warns(RuntimeWarning, match="did not converge"):
        result = js.fit(lambda p: p, {"a": 1.0, "b": 1.0}, {"a": 2.0, "b": 2.0}, optimizer=frozen)
    assert_allclose([result.params["a"], result.params["b"]], [2.0, 1.0], atol=1e-4)


@pytest.mark.parametrize("optimizer", [None, ADAM], ids=["trf", "adam"])
def test_many_data_sets_compile_once(optimizer, compiles):
    def line(t, p):
        return p * t

    def slope(t, data):
        return js.fit(jax.tree_util.Partial(line, t), 1.0, data, optimizer=optimizer).params

    slope(T, DATA)
    assert 1 <= len(compiles) <= (1 if optimizer is None else 3)
    compiles.clear()
    assert_allclose(slope(2 * T, np.where(T > 1, 6 * T, np.nan)), 3.0, rtol=1e-5)
    assert not compiles


def test_a_model_sees_changes_in_the_variables_that_it_reads(compiles):
    t, factor = T, 1.0

    def line(p):
        return factor * p * t

    assert_allclose([js.fit(line, 1.0, k * T).params for k in (6, 3)], [6.0, 3.0])
    assert len(compiles) == 1
    t = 2 * T
    assert_allclose(js.fit(line, 1.0, 6 * T).params, 3.0)
    factor = 3.0
    assert_allclose(js.fit(line, 1.0, 6 * T).params, 1.0)


def test_complex_data_count_twice():
    data = (2 - 1j) * np.exp(1j * T)
    data[3] = np.nan
    result = js.fit(lambda p: (p[0] + 1j * p[1]) * jnp.exp(1j * T), [0.0, 0.0], data, 0.1)
    assert_allclose(result.params, [2.0, -1.0])
    assert_allclose(result.errors, 0.1 / 39**0.5)
    assert_allclose(result.prediction[5], data[5])
    assert result.dof == 76


def test_a_model_with_only_a_backward_derivative_fits():
    double = jax.custom_vjp(lambda p: 2 * p)
    double.defvjp(lambda p: (2 * p, None), lambda _, g: (2 * g,))
    assert_allclose(js.fit(double, 1.0, 5.0).params, 2.5)


def test_the_table_shows_a_value_down_to_its_error():
    result = js.fit(lambda p: [p["epoch"]] * 2, {"epoch": 2.4e6}, [2452490.1, 2452490.2], 0.05)
    assert str(pickle.loads(pickle.dumps(result))).splitlines()[:3] == [
        "parameter        value  error",
        "epoch      2452490.150  0.035",
        "chi2 = 2 for 1 degrees of freedom",
    ]


@every_solver
def test_progress_is_shown_only_on_request(optimizer, capsys):
    js.fit(decay, [1.0, 1.0, 0.0], DATA, 0.05, optimizer=optimizer)
    assert capsys.readouterr().err == ""
    result = js.fit(decay, [1.0, 1.0, 0.0], DATA, 0.05, optimizer=optimizer, progress=True)
    assert f"chi2={result.chi2:.6g}" in capsys.readouterr().err


@pytest.mark.slow
@pytest.mark.parametrize("optimizer", [None, LBFGS], ids=["trf", "lbfgs"])
def test_float32_on_purpose_stays_float32_and_is_silent(optimizer):
    with jax.enable_x64(False), warnings.catch_warnings():
        warnings.simplefilter("error")
        result = js.fit(decay32, np.float32([1, 1, 0]), DATA, 0.05, optimizer=optimizer)
    assert result.converged and result.params.dtype == result.errors.dtype == np.float32
    assert_allclose(np.asarray(result.params), scipy_fit()[0], rtol=1e-3)


def test_float32_by_accident_warns_with_the_remedy():
    with jax.enable_x64(False), pytest.warns(UserWarning, match="jax_enable_x64"):
        js.fit(decay32, [1.0, 1.0, 0.0], DATA, 0.05)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"guess": [1.0, -1e3, 0.0]}, r"NaN or infinite at the guess, for data\[7\]"),
        ({"model": wave, "guess": 0.0}, "derivative by params is NaN"),
        ({"guess": [1.0, np.nan, 0.0]}, r"guess is NaN or infinite for params\[1\]"),
        ({"guess": [1j, 1.0, 0.0]}, "guess is complex"),
        ({"guess": {"name": "S2"}}, "only numbers"),
        ({"guess": {}}, "nothing to fit"),
        ({"data": DATA[:, None]}, r"shape \(40,\), but data has the shape \(40, 1\)"),
        ({"data": DATA * np.nan}, "no data"),
        ({"data": DATA * np.inf}, "is infinite"),
        ({"data": DATA * 1j}, "data are complex"),
        ({"sigma": T}, r"sigma must be positive, but is not for data\[0\]"),
        ({"sigma": [1.0, 2.0]}, r"sigma has shape \(2,\)"),
        ({"bounds": (2.0, 3.0)}, "outside the bounds"),
        ({"bounds": (3.0, -3.0)}, "crossed"),
        ({"bounds": [(0, 1)] * 3}, "must be a pair"),
        ({"guess": {"mass": 1.0}, "bounds": ({"mas": 0}, None)}, "unknown entries"),
        ({"starts": [1.0, 1.0, 0.0]}, r"starts\[0\] has shape"),
        ({"starts": 5}, "list of starting points"),
        ({"optimizer": optax.adam}, "that optax has built"),
        ({"max_steps": 0}, "1 or more"),
        ({"model": lambda p: np.exp(p[0] * T)}, "jax.numpy"),
    ],
)
def test_bad_input_gets_an_error_that_names_it(changes, message):
    with pytest.raises((ValueError, TypeError), match=message):
        js.fit(**{"model": decay, "guess": [1.0, 1.0, 0.0], "data": DATA, **changes})


def test_fit_under_jit_says_where_to_call_it():
    with pytest.raises(TypeError, match="outside jit"):
        jax.jit(lambda data: js.fit(decay, [1.0, 1.0, 0.0], data).chi2)(DATA)


def radial_velocity(p):
    t = np.linspace(0, 20, 40)
    return js.orbits.from_elements(1.0, 1.0, p["e"], np.pi / 2, 0.0, p["w"], t - p["t0"])[1][:, 2]


@pytest.mark.slow
def test_a_fit_slides_along_e_0_and_never_settles_on_an_orbit_that_its_model_refuses():
    data = radial_velocity({"e": 0.2, "w": 3.0, "t0": 3.0})
    result = js.fit(radial_velocity, {"e": 0.05, "w": 0.0, "t0": 0.0}, data, 0.01)
    assert result.params["e"] == pytest.approx(0.2, rel=1e-9)
    assert_allclose(radial_velocity(result.params), data, atol=1e-9)


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


@pytest.mark.parametrize(
    "optimizer",
    [
        optax.chain(optax.sgd(1.0), optax.scale_by_backtracking_linesearch(15)),
        slow(optax.lbfgs(linesearch=optax.scale_by_backtracking_linesearch(15, store_grad=True))),
        slow(optax.polyak_sgd()),
        slow(optax.lookahead(optax.adam(0.1), 3, 0.5)),
        slow(optax.MultiSteps(optax.adam(0.1), 2)),
        slow(optax.sm3(0.3)),
        slow(optax.contrib.sophia(0.1)),
        slow(optax.contrib.sam(optax.sgd(0.1), optax.sgd(1e-6), opaque_mode=True)),
    ],
)
def test_optimizers_that_ask_for_more_than_a_gradient_find_the_mean(optimizer):
    result = js.fit(lambda p: p * jnp.ones(3), np.float32(0.5), [1, 2, 3], optimizer=optimizer)
    assert result.params == pytest.approx(2, abs=0.01)


@pytest.mark.slow
def test_a_second_fit_uses_the_force_law_of_today_and_an_unchanged_one_compiles_nothing(compiles):
    def model(k):
        system = js.newtonian(lambda t, x: -k * law(x))
        return js.integrate(system, js.State(1.5, 0.0), [0.6, 1.2], dt=0.1, method="r2").x

    law = jnp.sin
    data = np.asarray(model(4.0))
    law = jnp.positive
    assert js.fit(model, 3.5, data, 0.01).chi2 > 1
    law = jnp.sin
    assert js.fit(model, 3.5, data, 0.01).params == pytest.approx(4, rel=1e-9)
    compiles.clear()
    js.fit(model, 3.9, data, 0.01)
    assert not compiles


def test_errors_and_bounds_are_converted_to_the_units_of_their_values():
    u = pytest.importorskip("astropy.units")

    def mean(guess, data, sigma, **options):
        result = js.fit(lambda p: p * jnp.ones(4), guess, data, sigma, **options)
        return result.params, result.errors

    data = np.array([1.0, 2.0, 2.0, 3.0])
    assert_allclose(mean(0.0, data * u.km, 200 * u.m), [2, 0.1])
    assert_allclose(mean(0.0, data * u.deg, 0.2), np.radians([2, 0.1]))
    assert_allclose(mean(0 * u.km, data * u.km, 0.2, bounds=(None, 1500 * u.m))[0], 1.5)
    for guess, values, sigma, cause in [
        (0.0, data * u.km, 1 * u.s, "a unit like km"),
        (0.0, data, 1 * u.deg, "give both one"),
        (0 * u.m, data * u.km, 1.0, "guess is in m but the data are in km"),
    ]:
        with pytest.raises(ValueError, match=cause):
            mean(guess, values, sigma)
