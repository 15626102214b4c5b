"""Differentiable fish stock assessment in JAX."""

from jaxfish.startup import without_collection as _without_collection

with _without_collection():
    import jax

    from jaxfish import densities, priors, procedures
    from jaxfish.analysis.approximation import importance_sampling, score_test
    from jaxfish.analysis.comparison import compare
    from jaxfish.analysis.forecasts import forecast, per_recruit
    from jaxfish.analysis.one_step import one_step_residuals
    from jaxfish.analysis.peels import hindcast, retrospective
    from jaxfish.analysis.profiles import profile_surface
    from jaxfish.analysis.resampling import bootstrap, jitter
    from jaxfish.analysis.residuals import residuals
    from jaxfish.analysis.scenarios import scenarios
    from jaxfish.analysis.sensitivity import influence, sensitivity, widen
    from jaxfish.assessment import Assessment, assess
    from jaxfish.biology.life_history import LifeHistory
    from jaxfish.data.length_reader import read_lengths
    from jaxfish.data.series import read_series
    from jaxfish.data.stock import StockData
    from jaxfish.errors import InputError
    from jaxfish.fitting import Fit, fit, fit_many, marginal_nll
    from jaxfish.inference.model import Model
    from jaxfish.models.aspm import ASPM
    from jaxfish.models.catch_at_length import CatchAtLength
    from jaxfish.models.eggs import EggsPerRecruit
    from jaxfish.models.lbspr import LBSPR
    from jaxfish.models.lime import LIME
    from jaxfish.models.surplus import SurplusProduction
    from jaxfish.sampling import Posterior, sample
    from jaxfish.simulation.estimator import Estimator
    from jaxfish.simulation.mse.evaluation import MSE, Trial
    from jaxfish.simulation.operating_model import OperatingModel
    from jaxfish.simulation.sampling import Sampling
    from jaxfish.simulation.study import Study
    from jaxfish.storage import load
    from jaxfish.version import __version__

jax.config.update("jax_enable_x64", True)

__all__ = [
    "ASPM",
    "LBSPR",
    "LIME",
    "MSE",
    "Assessment",
    "CatchAtLength",
    "EggsPerRecruit",
    "Estimator",
    "Fit",
    "InputError",
    "LifeHistory",
    "Model",
    "OperatingModel",
    "Posterior",
    "Sampling",
    "StockData",
    "Study",
    "SurplusProduction",
    "Trial",
    "__version__",
    "assess",
    "bootstrap",
    "compare",
    "densities",
    "fit",
    "fit_many",
    "forecast",
    "hindcast",
    "importance_sampling",
    "influence",
    "jitter",
    "load",
    "marginal_nll",
    "one_step_residuals",
    "per_recruit",
    "priors",
    "procedures",
    "profile_surface",
    "read_lengths",
    "read_series",
    "residuals",
    "retrospective",
    "sample",
    "scenarios",
    "score_test",
    "sensitivity",
    "widen",
]
