"""A study that is quick, and whose answers are known: the mean of 16 normal numbers."""

import os
import time
from pathlib import Path

import jax
import numpy as np

import jaxfish as jf

MEAN, SE = 2.0, 0.25


def nll(p, data):
    return ((data["y"] - p["mean"]) ** 2).sum() / 2


MODEL = jf.Model(nll, {"mean": 0.0})


def stock(key):
    time.sleep(float(os.environ.get("TOY_DELAY", 0)))
    sample = jax.random.normal(key, (16,))
    if log := os.environ.get("TOY_LOG"):
        with Path(log).open("a") as file:
            print(sample.device.id, file=file)
    return {"y": MEAN + np.asarray(sample)}, {"mean": MEAN}


def study(**settings):
    usual = {"operating_models": {"a": stock, "b": stock}, "estimators": {"mean": MODEL}}
    return jf.Study(**usual | {"quantities": "mean", "replicates": 30} | settings)
