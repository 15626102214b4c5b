"""The engine against TMB."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxfish as jf
from tests import cases

LARGE = {"lattice_100", "crossed_2k", "gompertz_100k"}
AS_FOR_A_USER = [pytest.mark.slow, pytest.mark.optimised]


@pytest.mark.parametrize(
    "name",
    [pytest.param(name, marks=AS_FOR_A_USER * (name in LARGE)) for name in cases.ENGINE_CASES],
)
def test_agrees_with_tmb(name):
    case = cases.load("engine", name)
    expected = case["expected"]
    fit = jf.fit(cases.engine_model(case), case["data"], bias_correct=True)

    assert fit.converged
    assert fit.warnings == []
    assert fit.nll == pytest.approx(expected["nll"], abs=1e-4)
    comparisons = [
        (fit.estimate["theta"], fit.se["theta"], expected["fixed"], expected["fixed_se"]),
        (fit.estimate["u"][:50], fit.se["u"][:50], expected["random"], expected["random_se"]),
        *(
            (fit.estimate[key], fit.se[key], value, expected["derived_se"][key])
            for key, value in expected["derived"].items()
        ),
    ]
    for estimate, se, tmb_estimate, tmb_se in comparisons:
        assert np.all(np.abs(estimate - tmb_estimate) < 0.02 * np.array(tmb_se))
        assert_allclose(se, tmb_se, rtol=0.01)
    for key, value in (expected["derived_bias_corrected"] or {}).items():
        assert abs(fit.bias_corrected[key] - value) < 0.02 * expected["derived_se"][key]
