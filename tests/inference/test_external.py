import warnings
from functools import partial

import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import jaxfish as jf
from tests.inference.test_laplace import ONE_WAY, Y

with warnings.catch_warnings():
    warnings.simplefilter("ignore", DeprecationWarning)  # it says that it is unmaintained
    import jaxopt

BOUNDED = jf.Model(lambda p, y: ((p["a"] - y) ** 2).sum(), {"a": np.zeros(2)}, bounds={"a": (0, 2)})


@pytest.mark.parametrize(
    "optimizer", [optax.lbfgs(), partial(jaxopt.BFGS, tol=1e-6)], ids=["optax", "jaxopt"]
)
def test_another_solver_finds_the_same_optimum(optimizer):
    fix = {"log_within": 0.1}
    ours, theirs = jf.fit(ONE_WAY, Y, fix=fix), jf.fit(ONE_WAY, Y, fix=fix, optimizer=optimizer)
    assert (theirs.converged, theirs.warnings) == (True, [])
    assert theirs.nll == pytest.approx(ours.nll, abs=1e-7)
    assert_allclose(theirs.se["u"], ours.se["u"], rtol=1e-4)


@pytest.mark.parametrize(
    "optimizer",
    [
        optax.adam(0.05),
        jaxopt.LBFGS(fun=sum),
        jaxopt.LBFGSB,
        jaxopt.ScipyBoundedMinimize,
    ],
    ids=["adam", "lbfgs", "lbfgsb", "scipy"],
)
def test_bounds_hold_under_another_solver(optimizer):
    fit = jf.fit(BOUNDED, np.array([1.0, 5.0]), optimizer=optimizer)
    assert fit.converged
    assert_allclose(fit.estimate["a"], [1, 2], atol=1e-3)


def test_the_solver_given_is_the_one_used():
    assert not jf.fit(BOUNDED, np.array([1.9, 1.9]), optimizer=optax.sgd(0.0)).converged
    with pytest.raises(jf.InputError, match="Give an optax optimiser"):
        jf.fit(BOUNDED, np.ones(2), optimizer="bfgs")
