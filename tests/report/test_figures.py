import re

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxfish as jf
from jaxfish.plots.estimates import with_units


@pytest.mark.xdist_group("lime")
def test_the_plot_draws_the_estimates_and_their_bands(lime_fit):
    fit = lime_fit("medium_rich")
    panel, table = fit.plot().axes[0], fit.table("spr")
    assert panel.get_ylabel() == "SPR"
    assert_allclose(panel.lines[0].get_xydata(), table[["year", "estimate"]])
    band = panel.collections[0].get_paths()[0].vertices[:, 1]
    assert_allclose([band.min(), band.max()], [table["lower"].min(), table["upper"].max()])


@pytest.mark.parametrize("start", [0.0, np.zeros(3)])
def test_a_users_names_stay_text(start, tmp_path):
    name = "<b>$\\bad$"
    fit = jf.fit(jf.Model(lambda p, _: ((p[name] - 1) ** 2).sum(), {name: start}))
    fit.report(tmp_path / "new" / "report.html")
    page = (tmp_path / "new" / "report.html").read_text(encoding="utf-8")
    assert "&lt;b&gt;$\\bad$" in page
    assert "<b>" not in page


@pytest.mark.xdist_group("lime")
def test_units_reach_the_axes_and_a_notebook_shows_the_status(lime_fit):
    fit = lime_fit("medium_index_10y")
    figure = with_units(fit.plot(), {"length": "cm", "catch": "t"})
    assert "Length (cm)" in [panel.get_xlabel() for panel in figure.axes]
    assert re.search(r"(?s)SPR \[2020\]</th>.*log_f\[2001 to 2002\] ran to", fit._repr_html_())


def test_a_figure_draws_itself_in_a_notebook():
    fit = jf.fit(jf.Model(lambda p, _: ((p["x"] - 1) ** 2).sum(), {"x": np.zeros(3)}))
    assert fit.plot()._repr_png_().startswith(b"\x89PNG")
