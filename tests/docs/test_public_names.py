"""Every public name is documented, and its example gives what it says."""

import doctest
import inspect
import re

import pytest

import jaxfish as jf
from docs import pages


def public_names(module=jf, prefix=""):
    for name in module.__all__:
        value = getattr(module, name)
        if inspect.ismodule(value):
            yield from public_names(value, f"{prefix}{name}.")
        elif callable(value):
            yield prefix + name, value


PUBLIC = dict(public_names())
# The examples' grouper is simulated. LB-SPR's intervals are known to be too narrow, so an estimate
# may instead be close. The production model's depletion is of another biomass, and has no truth.
TRUTHS = {
    "Assessment": ("result", "spr", 0.169),
    "LIME": ("fit", "spr", 0.169),
    "LBSPR": ("fit", "spr", 0.169),
    "EggsPerRecruit": ("fit", "fnepr", 0.169),
    "ASPM": ("fit", "depletion", 0.142),
}


def test_every_name_has_an_example():
    assert [name for name, x in PUBLIC.items() if "Example:\n" not in (x.__doc__ or "")] == []


def test_every_function_says_what_it_takes_and_returns():
    lacking = [
        (name, word)
        for name, x in PUBLIC.items()
        if not inspect.isclass(x)
        for word in [*inspect.signature(x).parameters, "Args", "Returns"]
        if not re.search(rf"\b{word}\b", x.__doc__.partition("Example:")[0])
    ]
    assert lacking == []


@pytest.fixture(scope="module")
def given(page_run):
    return page_run(pages.ROOT / "docs/reference/api.md").names


@pytest.mark.slow
@pytest.mark.xdist_group("examples")
@pytest.mark.parametrize("name", PUBLIC)
def test_the_example(name, given):
    example = doctest.DocTestParser().get_doctest(PUBLIC[name].__doc__, dict(given), name, None, 0)
    flags = doctest.NORMALIZE_WHITESPACE
    assert doctest.DocTestRunner(optionflags=flags).run(example, clear_globs=False).failed == 0
    if name in TRUTHS:
        result, quantity, truth = TRUTHS[name]
        last = example.globs[result].table(quantity).iloc[-1]
        assert last["lower"] < truth < last["upper"] or abs(last["estimate"] - truth) < 0.06
