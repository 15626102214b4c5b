import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

import jaxfish as jf

pytestmark = pytest.mark.xdist_group("study")
EXACT = jf.Sampling(sample_size=10**9, catch=True, index=True, sigma_catch=0, sigma_index=0)


def by_age(model, ages):
    """Weight, fecundity, selectivity and the age-length key, by brute force."""
    life = model.life
    length = life.linf * (1 - np.exp(-life.k * (ages - life.t0)))
    fish = length[:, None] * (1 + 0.1 * stats.norm.ppf(np.arange(0.5, 4000) / 4000))
    weight = life.weight_a * length**life.weight_b
    midpoints = np.arange(round(1.3 * life.linf)) + 0.5
    edges = np.r_[-np.inf, midpoints[:-1] + 0.5, np.inf]
    key = np.diff(stats.norm.cdf(edges, length[:, None], 0.1 * length[:, None]))
    selectivity = key @ special.expit(np.log(19) * (midpoints - model.s50) / (0.3 * model.s50))
    return weight, weight * special.expit(fish - life.l50).mean(1), selectivity, key


def test_data_and_truth_match_a_plain_projection():
    model = jf.OperatingModel("medium", fishing="two-way")
    simulated = model.simulate(1, EXACT)
    data, truth = simulated[0], {name: x[0] for name, x in simulated.truth.items()}
    weight, fecundity, selectivity, key = by_age(model, np.minimum(np.arange(120), 18))

    def per_recruit(f):
        return np.exp(-np.r_[0, (0.43 + f * selectivity[:-1]).cumsum()])

    numbers, unfished = per_recruit(truth["f"][0]), per_recruit(0) @ fecundity
    numbers = truth["recruitment"][0] * numbers
    for year, f in enumerate(truth["f"]):
        z = 0.43 + f * selectivity
        catch = numbers * f * selectivity / z * (1 - np.exp(-z)) @ weight
        shares = numbers * selectivity @ key
        assert data.catch.iloc[year] == pytest.approx(catch)
        assert data.index.iloc[year] == pytest.approx(1e-5 * numbers @ weight)
        assert_allclose(data.lengths.counts[year] / 1e9, shares / shares.sum(), atol=1e-4)
        assert truth["spr"][year] == pytest.approx(per_recruit(f) @ fecundity / unfished, rel=1e-3)
        assert truth["depletion"][year] == pytest.approx(numbers @ fecundity / unfished, rel=1e-3)
        numbers = np.r_[truth["recruitment"][(year + 1) % 20], (numbers * np.exp(-z))[:-1]]


def test_the_patterns_of_fishing():
    def truth(fishing):
        model = jf.OperatingModel("medium", fishing=fishing, sigma_f=0, depletion=0.6)
        return {name: x[0] for name, x in model.simulate().truth.items()}

    assert_allclose(truth("equilibrium")["spr"], 0.6)
    one_way, two_way = truth("one-way"), truth("two-way")
    assert_allclose(one_way["spr"][[0, -1]], [0.6, 0.2])
    assert_allclose(np.diff(one_way["f"], 2), 0, atol=1e-12)
    assert_allclose(two_way["spr"][[0, 6, 13]], [0.6, 0.2, 0.2])
    assert two_way["f"][-1] == pytest.approx(two_way["f"][10] / 2)
    assert_allclose(truth(np.linspace(0, 1, 20))["f"], np.linspace(0, 1, 20))


def test_a_stock_with_steepness_starts_at_its_depletion_and_stays():
    life = jf.LifeHistory(linf=64.6, k=0.21, m=0.43, l50=34, steepness=0.6)
    model = jf.OperatingModel(life, s50=20, depletion=0.3, sigma_f=0, sigma_r=0)
    assert_allclose(model.simulate().truth["depletion"], 0.3)


def test_the_random_parts_have_their_stated_moments():
    model = jf.OperatingModel("medium", fishing=0.3, sigma_f=0.2)
    noisy = model.simulate(400, jf.Sampling(catch=True))
    recruits = np.log(noisy.truth["recruitment"])
    assert recruits.mean() == pytest.approx(-(0.737**2) / 2, abs=0.04)
    assert recruits.std() == pytest.approx(0.737, abs=0.02)
    lagged = np.corrcoef(recruits[:, 1:].ravel(), recruits[:, :-1].ravel())[0, 1]
    assert lagged == pytest.approx(0.426, abs=0.03)
    assert np.log(noisy.truth["f"]).std() == pytest.approx(0.2, abs=0.005)
    errors = [
        np.log(a.catch / b.catch) for a, b in zip(noisy, model.simulate(100, EXACT), strict=False)
    ]
    assert np.std(errors) == pytest.approx(0.2, abs=0.01)
    first = jf.OperatingModel("medium", sigma_f=0).simulate(400).truth["spr"][:, 0]
    assert stats.kstest(first, stats.uniform(0.05, 0.9).cdf).pvalue > 0.01


def test_scenarios_share_their_stocks_and_seeds_do_not():
    model = jf.OperatingModel("medium", fishing="one-way")
    rich, poor = model.simulate(20), model.simulate(3, jf.Sampling(length_years=1))
    assert_array_equal(poor.truth["spr"], rich.truth["spr"][:3])
    assert poor[2].lengths.counts.sum(1).tolist() == [0] * 19 + [200]
    assert (model.simulate(20, seed=1).truth["spr"] != rich.truth["spr"]).all()


@pytest.mark.slow
def test_monthly_samples_see_fish_of_every_age_in_months():
    model = jf.OperatingModel("short", fishing=1.0, sigma_r=0)
    sampling = jf.Sampling(sample_size=10**9, monthly=True, pooled=False, catch=True, sigma_catch=0)
    simulated = model.simulate(1, sampling)
    lengths = simulated[0].lengths
    assert lengths.tallies.shape[2:4] == (12, 20)
    assert_array_equal(lengths.tallies.sum((0, 1, 2)), lengths.counts)

    weight, fecundity, selectivity, key = by_age(model, np.minimum(np.arange(300) / 12, 4))
    z = (1.49 + selectivity) / 12
    numbers, unfished = np.exp(z - z.cumsum()), np.exp(-1.49 * np.arange(300) / 12)
    shares = numbers * selectivity @ key
    assert_allclose(lengths.counts[-1] / 1e9, shares / shares.sum(), atol=1e-4)
    assert_allclose(simulated.truth["spr"], numbers @ fecundity / (unfished @ fecundity), rtol=1e-3)
    assert_allclose(simulated[0].catch, numbers * selectivity / 12 / z * -np.expm1(-z) @ weight)


def test_lbspr_recovers_its_own_equilibrium():
    model = jf.OperatingModel("medium", structure="lbspr", fishing=np.linspace(0.1, 1, 10))
    simulated = model.simulate(1, jf.Sampling(sample_size=10**8))
    fit = jf.fit(jf.LBSPR(model.life), simulated[0])
    for name in ("spr", "f_over_m"):
        assert_allclose(fit.estimate[name], simulated.truth[name][0], rtol=5e-3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"life": "medum"}, "Did you mean 'medium'"),
        ({"life": jf.LifeHistory(linf=60, k=0.2, m=0.3, l50=30)}, "s50 is missing"),
        ({"s50": 200}, "below s95 .* and linf"),
        ({"fishing": "one way"}, "Did you mean 'one-way'"),
        ({"fishing": [0.1, 0.2], "years": 5}, "2 values for 5 years"),
        ({"fishing": [0.1, -0.2]}, "0 or more"),
        ({"depletion": 40}, "up to 1"),
        ({"rho": 1}, "between -1 and 1"),
    ],
)
def test_bad_settings_are_refused(options, message):
    with pytest.raises(jf.InputError, match=message):
        jf.OperatingModel(**{"life": "medium"} | options)
