"""LIME against TMB, a simulated truth, and changes that should not matter."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import jaxfish as jf
from benchmarks import simulated
from tests import cases

RICH = cases.load("lime", "medium_rich")
STATUS = ("spr", "f", "depletion", "f_over_f40", "b_over_bmsy", "effective_sample_size")
pytestmark = pytest.mark.xdist_group("lime")


def fit_case(case, **life):
    return jf.fit(cases.lime_model(case, **life), cases.lime_data(case))


def assert_same_status(fit, other):
    for name in STATUS:
        assert_allclose(fit.estimate[name], other.estimate[name], rtol=1e-5)
        assert_allclose(fit.se[name], other.se[name], rtol=1e-4)


@pytest.mark.parametrize("name", cases.LIME_CASES)
def test_agrees_with_tmb(name, lime_fit):
    fit, expected = lime_fit(name), cases.load("lime", name)["expected"]
    assert fit.converged
    assert fit.nll == pytest.approx(expected["nll"], abs=1e-3)
    assert_allclose(fit.estimate["spr"], expected["spr"], atol=0.002)
    assert_allclose(fit.estimate["depletion"], expected["depletion"], rtol=0.002)
    assert fit.estimate["sigma_r"] == pytest.approx(expected["sigma_r"], rel=0.002)
    inside = np.array(expected["f"]) > 1e-4  # F at its limit gives no interval
    assert (np.isfinite(fit.se["spr"]) == inside).all()
    if expected["spr_se"]:
        assert_allclose(fit.se["spr"][inside], np.array(expected["spr_se"])[inside], rtol=0.02)
    assert any("log_theta ran to" in note for note in fit.notes) == expected["theta_at_limit"]
    table = fit.table("spr")[inside]
    assert (np.diff(table[["lower", "estimate", "upper"]], prepend=0, append=1) > -1e-15).all()


@pytest.mark.slow
@pytest.mark.optimised
def test_the_optimised_code_agrees_with_tmb_too():
    test_agrees_with_tmb("medium_rich", lambda _: fit_case(RICH))


@pytest.mark.parametrize("name", ["medium_rich", "medium_lengths_10y"])
@pytest.mark.slow
def test_the_recommended_variant_agrees_with_tmb(name):
    case = cases.load("lime", name)
    expected = cases.load("lime_variants", f"recommended_{name}")["expected"]
    fit = jf.fit(jf.LIME.recommended(cases.lime_model(case).life), cases.lime_data(case))
    assert fit.converged
    assert fit.nll == pytest.approx(expected["nll"], abs=1e-3)
    assert_allclose(fit.estimate["spr"], expected["spr"], atol=0.002)
    assert_allclose(fit.se["spr"], expected["spr_se"], rtol=0.02)
    assert_allclose(fit.estimate["depletion"], expected["depletion"], rtol=0.002)


def test_every_quantity_of_a_rich_fit_has_an_interval(lime_fit):
    fit = lime_fit("medium_rich")
    assert fit.warnings == []
    assert fit.table("spr")["year"].tolist() == RICH["years"]
    for name in (*STATUS, "recruitment", "selectivity", "f30", "f40", "msy", "fmsy", "theta"):
        table = fit.table(name).head(30)
        assert ((table["lower"] < table["estimate"]) & (table["estimate"] < table["upper"])).all()
    theta = fit.estimate["theta"]
    assert_allclose(fit.estimate["effective_sample_size"], (1 + 200 * theta) / (1 + theta))
    assert not {"msy", "r0", "q", "log_r0"} & set(lime_fit("medium_lengths_20y").estimate)


def test_doubtful_results_are_named(lime_fit):
    assert "log_f[2001 to 2002] ran to its lower limit" in lime_fit("medium_index_10y").warnings[0]
    assert "say little about the last year's SPR" in lime_fit("medium_lengths_10y").warnings[0]
    short = lime_fit("short_rich")
    assert np.isnan([short.estimate["f40"], short.estimate["msy"]]).all()
    assert sum("cannot be given" in warning for warning in short.warnings) == 2


def test_reference_points_match_a_long_projection(lime_fit):
    fit = lime_fit("medium_rich_steepness")
    bins, length = np.arange(84) + 0.5, 64.6 * (1 - np.exp(-0.21 * (np.arange(12) + 0.01)))
    key = np.diff(special.ndtr((np.r_[-np.inf, 1:84, np.inf] / length[:, None] - 1) / 0.1))
    s50, s95, r0 = (fit.estimate[name] for name in ("s50", "s95", "r0"))
    selectivity = key @ special.expit(np.log(19) * (bins - s50) / (s95 - s50))
    weight = 0.0245 * length**2.79
    lengths = np.outer(length, 1 + 0.1 * stats.norm.ppf((np.arange(20000) + 0.5) / 20000))
    fecundity = weight * special.expit(lengths - 34).mean(1)

    def settle(f, recruit):
        z, numbers = 0.43 + f * selectivity, np.ones(12)
        for _ in range(400):
            alive = numbers * np.exp(-z)
            numbers = np.r_[recruit(numbers @ fecundity), alive[:-2], alive[-2:].sum()]
        return (numbers * (1 - np.exp(-z)) * f * selectivity / z) @ weight, numbers @ fecundity

    def beverton_holt(spawners):
        return 2.8 * r0 * spawners / (0.3 * unfished + 2.5 * spawners)

    unfished = settle(0, lambda _: r0)[1]
    for name, target in (("f30", 0.3), ("f40", 0.4)):
        assert settle(fit.estimate[name], lambda _: r0)[1] / unfished == pytest.approx(target, 1e-5)
    best = optimize.minimize_scalar(lambda f: -settle(f, beverton_holt)[0], bounds=(0, 1))
    assert_allclose([fit.estimate["fmsy"], fit.estimate["msy"]], [best.x, -best.fun], rtol=1e-4)
    bmsy = settle(best.x, beverton_holt)[1]
    assert_allclose(fit.estimate["b_over_bmsy"], fit.estimate["depletion"] * unfished / bmsy, 1e-4)


def test_units_of_catch_and_index_do_not_matter(lime_fit):
    rescaled = {
        name: [x * by for x in RICH[name]] for name, by in (("catch", 1e9), ("index", 1e-7))
    }
    fit, base = fit_case(RICH | rescaled), lime_fit("medium_rich")
    assert_same_status(fit, base)
    assert fit.estimate["msy"] == pytest.approx(1e9 * base.estimate["msy"], rel=1e-5)


def test_millimetres_give_what_centimetres_do():
    in_mm = RICH | {"bin_midpoints": [10 * x for x in RICH["bin_midpoints"]]}
    cm, mm = fit_case(RICH, l95=39), fit_case(in_mm, linf=646, l50=340, l95=390)
    assert_same_status(mm, cm)
    assert mm.estimate["s50"] == pytest.approx(10 * cm.estimate["s50"])
    assert mm.warnings == []
    assert "Give l95" in fit_case(in_mm, linf=646, l50=340).warnings[0]


def test_empty_end_bins_and_years_need_not_be_given(lime_fit):
    case = cases.load("lime", "medium_catch_10y")
    counts = pd.DataFrame(case["counts"], case["years"], case["bin_midpoints"])
    counts = counts.loc[counts.any(axis=1), counts.any()]
    backwards = pd.Series(case["catch"], case["years"])[::-1]
    fit = jf.fit(cases.lime_model(case), jf.StockData(jf.read_lengths(counts), backwards))
    assert fit.nll == pytest.approx(lime_fit("medium_catch_10y").nll, abs=1e-6)


def test_new_data_and_life_history_compile_nothing(lime_fit, compilations):
    lime_fit("medium_rich")
    other = simulated.simulate(RICH, seed=1) | {"index": None, "sigma_f": 0.3}
    with compilations() as events:
        fit = fit_case(other, linf=68.0, m=0.35, k=0.19, l95=40, steepness=0.8)
    assert events == []
    assert fit.converged


def test_a_simulated_stock_is_recovered_from_catch_in_numbers_with_gaps():
    f = np.linspace(0.15, 0.5, 17)
    like = RICH | {"years": RICH["years"][:17]}
    case = simulated.simulate(
        like, 2, f=f, fish=20000, theta=None, error=0.01, catch_in_numbers=True
    )
    case["counts"][5] = [0] * 84
    case["catch"][8] = case["index"][3] = np.nan
    life = jf.LifeHistory(**RICH["life_history"])
    model = jf.LIME(life, catch_units="numbers", sigma_catch=0.01, sigma_index=0.01)
    fit = jf.fit(model, cases.lime_data(case))
    assert fit.converged
    assert np.all(np.abs(fit.estimate["spr"] - case["true_spr"]) < 3 * fit.se["spr"])
    assert np.median(fit.se["spr"]) < 0.01
    assert fit.estimate["q"] == pytest.approx(1e-5, rel=0.03)
    assert fit.estimate["effective_sample_size"][5] == 0


def test_a_zero_catch_is_a_year_without_fishing():
    case = simulated.simulate(RICH, 3, f=np.r_[np.full(10, 0.3), 0, np.full(9, 0.3)])
    fit = fit_case(case)
    assert fit.converged
    assert fit.estimate["spr"][10] == pytest.approx(1)
    assert any("catch is 0 in 2011" in warning for warning in fit.warnings)


def test_one_year_of_lengths_recovers_an_equilibrium():
    like = RICH | {"years": [2020]}
    case = simulated.simulate(like, 4, f=np.array([0.3]), fish=5000, theta=None)
    fit = fit_case(case | {"catch": None, "index": None})
    assert fit.converged
    assert fit.estimate["spr"].shape == (1,)
    assert abs(fit.estimate["spr"] - case["true_spr"]) < 2.5 * fit.se["spr"] < 0.05


def test_selectivity_that_saturates_between_two_ages_spoils_nothing_else():
    fit = fit_case(simulated.varied(42))
    assert fit.converged
    assert "log_s50, log_s95_minus_s50 ran to a limit" in fit.warnings[0]
    assert np.isnan(fit.se["s50"])
    assert (fit.se["spr"] > 0).all()


def test_an_outsized_fish_is_kept_with_a_warning(lime_fit):
    counts = np.pad(RICH["counts"], ((0, 0), (0, 10)))
    counts[3, -1] = 1
    with pytest.warns(UserWarning, match="1 of 4001 fish are longer than 1.3 times linf"):
        fit = fit_case(RICH | {"counts": counts, "bin_midpoints": np.arange(94) + 0.5})
    assert fit.converged
    assert_allclose(fit.estimate["spr"], lime_fit("medium_rich").estimate["spr"], atol=0.02)


def test_bias_correction_agrees_with_tmb():
    case = cases.load("lime", "medium_rich_steepness")
    fit = jf.fit(cases.lime_model(case), cases.lime_data(case), bias_correct=True)
    log_recruits = fit.bias_corrected["log_r0"] + fit.bias_corrected["log_relative_recruitment"]
    # From benchmarks/tmb/fit.R --bias-correct. Uncorrected, the last is -1.402.
    assert_allclose(log_recruits[-3:], [-1.66379, -1.29033, -1.402657], atol=1e-4)


@pytest.mark.slow
def test_profile_of_spr_agrees_with_the_standard_error_and_sums_its_components(lime_fit):
    fit = lime_fit("medium_rich")
    profile, wald = fit.profile("spr"), fit.table("spr").iloc[-1]
    assert_allclose([profile.lower, profile.upper], [wald["lower"], wald["upper"]], atol=0.02)
    terms = profile.table.drop(columns=["value", "nll", "delta"])
    assert {"lengths", "catch", "index", "recruitment"} <= set(terms)
    assert terms["log determinant"].max() - terms["log determinant"].min() < 1


@pytest.mark.slow
def test_simulation_agrees_with_the_likelihood(lime_fit):
    result = jf.score_test(lime_fit("medium_rich_steepness"), simulations=300)
    assert result.failed == 0
    assert (result.table["mean_score"].abs() < 4 * result.table["se"]).all()


def test_slope_and_curvature_at_the_optimum_match_differences(lime_fit):
    """Holding every parameter gives the marginal likelihood on code that is already compiled."""
    fit, rng = lime_fit("medium_rich"), np.random.default_rng(0)
    direction = {name: rng.normal(size=x.shape) for name, x in fit.fixed_effects.items()}

    def nll(step):
        held = {name: x + step * direction[name] for name, x in fit.fixed_effects.items()}
        return jf.fit(fit.model, fit.data, fix=held).nll

    rise, fall = nll(1e-4) - fit.nll, nll(-1e-4) - fit.nll
    assert (rise - fall) / 2e-4 == pytest.approx(0, abs=0.01)
    moved = np.concatenate([np.ravel(x) for x in direction.values()])
    curvature = moved @ np.linalg.solve(fit.covariance, moved)
    assert (rise + fall) / 1e-8 == pytest.approx(curvature, rel=0.01)


@pytest.mark.slow
def test_marginal_gradient_matches_differences(lime_fit):
    case = cases.load("lime", "medium_rich_steepness")
    fit = lime_fit(case["name"])
    nll = jax.jit(
        jax.value_and_grad(jf.marginal_nll(cases.lime_model(case), cases.lime_data(case)))
    )
    assert nll(fit.fixed_effects)[0] == pytest.approx(case["expected"]["nll"], abs=1e-3)
    rng = np.random.default_rng(0)
    direction = {name: rng.normal(size=x.shape) for name, x in fit.fixed_effects.items()}

    def along(step):
        value, slope = nll({n: x + step * direction[n] for n, x in fit.fixed_effects.items()})
        return float(value), sum(float((slope[n] * direction[n]).sum()) for n in slope)

    assert along(0.1)[1] == pytest.approx((along(0.10001)[0] - along(0.09999)[0]) / 2e-5, 1e-6)


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: fit_case(RICH | {"counts": np.zeros((20, 84))}), "no fish"),
        (
            lambda: fit_case(RICH | {"bin_midpoints": np.arange(5, 840, 10)}),
            r"Half of the fish are \d{3} or longer, but linf is 64.6.*mm",
        ),
        (lambda: fit_case(RICH, linf=646, l50=340), "may be in cm and linf in mm"),
        (lambda: fit_case(RICH | {"counts": -np.ones((20, 84))}), "-1, and cannot be negative"),
        (lambda: fit_case(RICH | {"composition": "multinominal"}), "Did you mean 'multinomial'"),
        (lambda: fit_case(RICH | {"sigma_f": 0}), "sigma_f is 0"),
        (lambda: jf.fit(cases.lime_model(RICH), jf.StockData()), "LIME needs length data"),
    ],
)
def test_bad_input_is_explained_before_anything_compiles(attempt, message, compilations):
    with compilations() as events, pytest.raises(jf.InputError, match=message):
        attempt()
    assert events == []


def test_it_simulates_data_like_its_own(lime_fit):
    fit, data = (
        lime_fit("medium_catch_10y"),
        cases.lime_data(cases.load("lime", "medium_catch_10y")),
    )
    simulated = fit.simulate(200, seed=3)
    assert_allclose(simulated[7].lengths.counts.sum(1), data.lengths.counts.sum(1))
    assert simulated[7].index is None
    errors = np.log([each.catch for each in simulated] / simulated.truth["predicted_catch"])
    assert errors.std() == pytest.approx(0.2, abs=0.01)
    assert simulated.truth["recruitment_deviation"].std() == pytest.approx(
        fit.estimate["sigma_r"], rel=0.05
    )
    assert_allclose(simulated.truth["spr"][5], fit.estimate["spr"])
