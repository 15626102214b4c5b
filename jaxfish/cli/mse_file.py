"""The TOML file that describes a management strategy evaluation."""

import logging
from collections.abc import Callable
from pathlib import Path
from typing import Any

from jaxfish.cli.document import arguments, build, file_named, read_plan, section
from jaxfish.cli.stock_file import read_assessment
from jaxfish.errors import require_known
from jaxfish.simulation.mse.evaluation import MSE, Trial
from jaxfish.simulation.mse.procedures import ConstantCatch, IndexTrend, Procedure
from jaxfish.simulation.mse.schaefer import Schaefer

_RULES: dict[str, Callable[..., Any]] = {
    "schaefer": Schaefer,
    "constant_catch": ConstantCatch,
    "index_trend": IndexTrend,
}


def read_mse(path: Path) -> MSE:
    """Every assessment is read before any is sampled, and each is sampled once."""
    document = read_plan(path, ["stock", *arguments(MSE)], "mse", "stock", "procedures")
    stock = file_named(path, "stock", document.pop("stock"))
    document["procedures"] = {
        name: _procedure(path, f"procedures.{name}", values)
        for name, values in section(path, "procedures", document["procedures"]).items()
    }
    given = section(path, "operating_models", document.get("operating_models", {"base": {}}))
    for name, values in given.items():
        section(path, f"operating_models.{name}", values, ["variant", "die_off"])
    variants = {
        name: values.get("variant") and str(values["variant"]) for name, values in given.items()
    }
    assessments = {variant: read_assessment(stock, variant) for variant in variants.values()}
    posteriors = {}
    for variant, assessment in assessments.items():
        logging.getLogger("jaxfish").info("Sampling %s", assessment.title)
        posteriors[variant] = assessment.sample(progress=False)
    document["operating_models"] = {
        name: Trial(posteriors[variants[name]], die_off=values.get("die_off", {}))
        for name, values in given.items()
    }
    return MSE(**document)


def _procedure(path: Path, place: str, values: Any) -> Procedure:
    kind = section(path, place, values).get("rule", "")
    require_known(f"rule under [{place}] in '{path}':", [kind], _RULES)
    own, limits = arguments(_RULES[kind]), arguments(Procedure)
    section(path, place, values, own + limits)
    rule = build(path, place, _RULES[kind], {key: values[key] for key in own if key in values})
    return build(
        path, place, Procedure, {k: values[k] for k in limits if k in values} | {"rule": rule}
    )
