"""LIME with a selectivity and a variation that a user wrote."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxfish as jf
from jaxfish.inference.model.parameters import corner
from jaxfish.inference.model.problem import Request
from jaxfish.storage.settings import describe
from tests.models import lime_loop as loop

LIFE, DATA = loop.LIFE, loop.arbitrary_data()


class Gillnet(jf.Selectivity):
    sd: float = 8.0

    def parameters(self):
        return {"log_peak": jf.Parameter(np.log(35))}

    def at(self, p, lengths):
        return jnp.exp(-(((lengths - p["peak"]) / self.sd) ** 2) / 2)


class Creep(jf.varying.Variation):
    start: int = 2004

    def parameters(self):
        return {"rate": jf.Parameter(0.05)}

    def shifts(self, p, years):
        return p["rate"] * (years - self.start).clip(min=0)


def built(data=DATA, **options):
    return Request(jf.LIME(LIFE, **options), data).build_problem()


def at_start(problem):
    @jax.jit
    def reported(objective):
        return objective.set_up().report(objective.fixed.start, objective.random.start)

    found = jax.device_get(reported(problem.objective))
    return {name: found[name][corner(x.shape)] for name, x in problem.quantities.items()}


def test_each_part_acts_on_its_own_gear_and_years():
    options = {"by_fleet": True, "early_years": 3, "varying": {"q": {"eggs": Creep()}}}
    problem = built(selectivity={"trawl": Gillnet(5), "line": {20: 0, 30: 1}}, **options)
    found = at_start(problem)
    line, trawl, autumn = found["selectivity"]
    assert_allclose(trawl, np.exp(-(((loop.MIDPOINTS - 35) / 5) ** 2) / 2))
    assert_allclose(line, np.interp(loop.MIDPOINTS, [20, 30], [0, 1]))
    assert np.interp(found["s50"][2], loop.MIDPOINTS, autumn) == pytest.approx(0.5, abs=0.01)
    assert found["peak_trawl"] == pytest.approx(35)

    creep = np.exp(0.05 * (loop.YEARS - 2004).clip(min=0))
    assert_allclose(found["q"] / found["q"][:, :1], [0 * creep + 1, 0 * creep + 1, creep])
    assert problem.all_inputs([])["selectivity.trawl.sd"].value == 5
    assert problem.assumptions["selectivity"]["trawl"] == "Gillnet(sd=5)"


def test_one_curve_is_fitted_for_each_fleet_unless_they_share_it():
    def peaks(**options):
        declared = built(by_fleet=True, selectivity=Gillnet(), **options).parameters
        return {name for name in declared if "peak" in name}

    assert peaks() == {"log_peak_line", "log_peak_trawl"}
    assert peaks(share=["selectivity"]) == {"log_peak"}


def test_other_code_or_another_whole_number_is_another_program():
    class Narrow(Gillnet):
        def at(self, p, lengths):
            return super().at(p, lengths) ** 2

    Narrow.__name__ = "Gillnet"
    models = [
        {"selectivity": Gillnet()},
        {"selectivity": Narrow()},
        {"varying": {"q": Creep(2004)}},
        {"varying": {"q": Creep(2005)}},
    ]
    assert len({built(**options).functions.cache_id for options in models}) == 4
    assert len({str(describe(jf.LIME(LIFE, **options))) for options in models}) == 4


def test_the_review_names_a_curve_out_of_scale_and_a_shift_that_is_not_known():
    problem = built(selectivity=Gillnet(), varying={"m": Creep()})

    def doubts(lowest, highest, error):
        estimate = {name: np.full(x.shape, 0.3) for name, x in problem.quantities.items()}
        se = {name: 0 * estimate[name] + error for name in problem.reviewed if name in estimate}
        estimate["selectivity"][0] = np.linspace(lowest, highest, len(loop.MIDPOINTS))
        return {x.code for x in problem.review(estimate, se)}

    usual = doubts(0, 1, 0.1)
    assert doubts(0, 0.5, 0.1) - usual == {"selectivity_not_scaled"}
    assert doubts(-0.1, 1, 0.1) - usual == {"selectivity_below_zero"}
    assert doubts(0, 1, 0.4) - usual >= {"variation_not_identified"}


class Flat(jf.Selectivity):
    def at(self, p, lengths):
        return 1.0


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"selectivity": Gillnet}, "an object of your subclass"),
        ({"selectivity": {"trawl": Gillnet}, "by_fleet": True}, "an object of your subclass"),
        ({"selectivity": {"nets": Gillnet()}, "by_fleet": True}, "trawl"),
        ({"selectivity": Flat()}, "one value for each of the lengths"),
        ({"selectivity": jf.Selectivity()}, "a method at"),
        ({"selectivity": Gillnet(), "varying": {"s50": Creep()}}, "shape of your own"),
        ({"varying": {"m": jf.varying.Variation()}}, "a method shifts"),
    ],
)
def test_a_mistake_is_refused_with_its_remedy(options, words):
    with pytest.raises(jf.InputError, match=words):
        built(**options)


def gillnet_stock():
    """Simulate a gillnet with its peak at 40, and an index that creeps by 4% a year from 2008."""
    noise, years, ages = np.random.default_rng(0), np.arange(2001, 2021), np.arange(10)
    length = 60 * -np.expm1(-0.3 * (ages + 0.5))
    key = loop.shares_of(length, np.r_[-np.inf, loop.MIDPOINTS[:-1] + 1, np.inf])
    caught = key @ np.exp(-(((loop.MIDPOINTS - 40) / 8) ** 2) / 2)
    weight = LIFE.weight_a * length**LIFE.weight_b
    f = np.linspace(0.2, 0.7, len(years))
    survival = np.exp(-0.4 - f[0] * caught)
    numbers = 1000 * np.cumprod(np.r_[1, survival[:-1]])
    numbers[-1] /= 1 - survival[-1]
    rows, catch, index = [], {}, {}
    for year, rate in zip(years, f, strict=True):
        z, shares = 0.4 + rate * caught, (numbers * caught) @ key
        fish = noise.multinomial(400, shares / shares.sum())
        rows += [(year, *each) for each in zip(loop.MIDPOINTS, fish, strict=True)]
        errors = noise.lognormal(0, 0.1, 2)
        catch[year] = errors[0] * (numbers * weight) @ (rate * caught / z * -np.expm1(-z))
        index[year] = errors[1] * numbers @ weight * np.exp(0.04 * max(year - 2008, 0))
        left = numbers * np.exp(-z)
        numbers = np.r_[1000 * noise.lognormal(-0.125, 0.5), left[:-2], left[-2:].sum()]
    table = pd.DataFrame(rows, columns=["year", "length", "count"])
    return jf.StockData(jf.read_lengths(table), catch=catch, index=index), f


@pytest.mark.long
def test_they_recover_a_simulated_truth_and_keep_every_analysis(tmp_path):
    data, true_f = gillnet_stock()
    life = dataclasses.replace(LIFE, steepness=1.0)
    options = {"selectivity": Gillnet(), "sigma_catch": 0.1, "sigma_index": 0.1}
    model = jf.LIME(life, varying={"q": Creep(2008)}, **options)
    fit = jf.fit(model, data)
    assert fit.converged
    for name, truth in {"peak": 40, "rate_q": 0.04, "f": true_f}.items():
        assert (abs(fit.estimate[name] - truth) < 3 * fit.se[name]).all(), name

    def last_spr(sd):
        return jf.fit(dataclasses.replace(model, selectivity=Gillnet(sd)), data).estimate["spr"][-1]

    found = jf.sensitivity(fit, "spr", inputs=["selectivity.sd"])["derivative"].iloc[-1]
    assert found == pytest.approx((last_spr(8.05) - last_spr(7.95)) / 0.1, rel=0.02)
    ahead = jf.forecast(fit, years=3).table("spr")["estimate"]
    assert_allclose(ahead, fit.estimate["spr"][-1], rtol=0.03)
    assert all(peel.converged for peel in jf.retrospective(fit, peels=2).peels)
    assert jf.fit(model, fit.simulate(1)[0]).converged
    assert stats.kstest(jf.one_step_residuals(fit, "index")["residual"].dropna(), "norm")[1] > 0.01
    assert jf.likelihood_ratio(jf.fit(jf.LIME(life, **options), data), fit).p_value < 0.05

    fit.save(tmp_path / "fit.jaxfish")
    loaded = jf.load(tmp_path / "fit.jaxfish", model=model)
    loaded.report(tmp_path / "report.html", diagnostics=False)
    assert "Gillnet(sd=8.0)" in (tmp_path / "report.html").read_text(encoding="utf-8")
