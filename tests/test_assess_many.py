"""Many species at once, on the simulated landing site."""

import json
import re
import shutil
from urllib.parse import unquote

import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import jaxfish as jf
from benchmarks import simulated_site
from jaxfish.cli.main import main
from jaxfish.errors import quietly

FISH = pd.read_csv(simulated_site.FOLDER / "landings.csv")
LIVES = {
    name: jf.LifeHistory(linf=x.linf, k=x.k, m=x.m, l50=x.l50, l95=x.l95)
    for name, x in simulated_site.SPECIES.items()
}
pytestmark = [pytest.mark.xdist_group("assess"), pytest.mark.slow]


@pytest.fixture(scope="module")
def results():
    """The snapper is in millimetres, an emperor is mistyped, and no shark was landed."""
    fish = FISH.assign(
        length=FISH["length"].mask(FISH["species"] == "Snapper", 10 * FISH["length"])
    )
    fish = fish.astype({"length": object})
    fish.loc[fish["species"].eq("Emperor").idxmax(), "length"] = "thirty"
    fish.loc[fish["species"].eq("Grouper").idxmax(), "species"] = "grouper "
    lives = {n: x for n, x in LIVES.items() if n != "Trevally"} | {"Shark": LIVES["Grouper"]}
    with quietly():
        return jf.assess_many(lives, lengths=fish, by="species", progress=False)


def test_each_species_is_what_it_would_be_alone_and_the_worst_comes_first(results):
    with quietly():
        alone = jf.assess(LIVES["Grouper"], jf.StockData(FISH[FISH["species"] == "Grouper"]))
    assert_array_equal(results["Grouper"].estimate["spr"], alone.estimate["spr"])
    table = results.to_frame().set_index("species")
    assert list(table.index[:2]) == ["Grouper", "Rabbitfish"]
    assert table.loc["Grouper", "below_target"] == alone.probability("spr", below=0.4)
    for name in results:
        truth = simulated_site.per_recruit(simulated_site.SPECIES[name])[0]
        assert table.loc[name, "lower"] < truth < table.loc[name, "upper"]
    assert [x.get_text() for x in results.plot().axes[0].get_yticklabels()] == list(table.index[:2])


def test_a_bad_species_is_reported_and_stops_nothing(results):
    said = {"Snapper": "in one unit", "Emperor": "'thirty'", "Shark": "no fish of this name"}
    status = results.to_frame().set_index("species")["status"]
    assert results.failures.keys() == said.keys()
    for name, reason in said.items():
        assert reason in status[name]
        assert any(name in x and reason in x for x in results.warnings)
        with pytest.raises(KeyError, match="was not assessed"):
            results[name]
    assert any("no life history" in x and "'Trevally'" in x for x in results.warnings)
    assert results.size_limits().set_index("species")["length"].notna().sum() == 2


def test_a_gear_need_not_catch_every_species(capsys):
    fish = FISH.assign(gear=FISH["species"].map({"Grouper": "trap"}).fillna("line"))
    lives = {name: LIVES[name] for name in ("Grouper", "Snapper")}
    with quietly():
        results = jf.assess_many(lives, fish, dome_sd={"trap": 20}, cv={"m": 0.3})
    assert "as you gave it" in results["Grouper"].verdict
    assert "catches large fish fully" in results["Snapper"].verdict
    assert "30% in natural mortality" in results["Snapper"].verdict
    assert "Species: 2 of 2" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("lives", "options", "said"),
    [
        ({"Cod": LIVES["Grouper"]}, {}, "Name the species alike"),
        (LIVES, {"by": "taxon"}, "no column 'taxon'"),
        (LIVES, {"target": 40}, "No species could be assessed.*target is 40"),
        (LIVES, {"bin": "lower"}, "Did you mean 'bins'"),
        (LIVES, {"dome_sd": {"trap": 20}}, "Unknown fleet"),
    ],
)
def test_what_is_wrong_for_all_is_refused(lives, options, said):
    with pytest.raises(jf.InputError, match=said):
        jf.assess_many(lives, FISH, progress=False, **options)


def test_the_command_writes_a_table_and_a_figure_and_may_be_run_again(tmp_path, capsys):
    site = str(simulated_site.FOLDER / "site.toml")
    assert main(["check", site]) == 0
    assert "from the maximum age" in capsys.readouterr().out
    (tmp_path / "one.toml").write_text(
        f"life_histories = {str(simulated_site.FOLDER / 'species.csv')!r}\n"
        f"[data]\nlengths = {str(simulated_site.FOLDER / 'landings.csv')!r}\n"
        "select = { species = 'Grouper' }\n"
    )
    for toml, species in ((site, 4), (str(tmp_path / "one.toml"), 1)):
        assert main(["assess", toml, "--no-report", "--out", str(tmp_path / "out")]) == 0
        assert {x.name for x in (tmp_path / "out").iterdir()} == {
            "results.json",
            "risk.png",
            "species.csv",
        }
        table = pd.read_csv(tmp_path / "out" / "species.csv")
        written = json.loads((tmp_path / "out" / "results.json").read_text())["species"]
        assert len(table) == species
        assert [x["spr"] for x in written] == pytest.approx(table["spr"].tolist())
        assert ("size_limit_length" in table) == (toml == site)


@pytest.mark.long
def test_the_page_links_each_report_and_names_stay_text(tmp_path):
    name = "=Mero <b>1/2</b> #?"
    shutil.copy(simulated_site.FOLDER / "site.toml", tmp_path)
    for file in ("landings.csv", "species.csv"):
        table = pd.read_csv(simulated_site.FOLDER / file).query("species == 'Grouper'")
        table.assign(species=name).to_csv(tmp_path / file, index=False)
    assert main(["assess", str(tmp_path / "site.toml"), "--out", str(tmp_path / "cli")]) == 0
    with quietly():
        jf.assess_many(tmp_path / "species.csv", tmp_path / "landings.csv").report(tmp_path / "py")
    for folder in (tmp_path / "cli", tmp_path / "py"):
        page = (folder / "report.html").read_text(encoding="utf-8")
        (link,) = re.findall(r'href="([^"]+)"', page)
        assert "<b>" not in page
        assert "Why they differ" in (folder / unquote(link)).read_text(encoding="utf-8")
    assert pd.read_csv(tmp_path / "cli" / "species.csv")["species"].item() == f"'{name}"
    (own,) = (tmp_path / "cli" / "species").iterdir()
    assert jf.load(own).fits["lime"].model.life == jf.LifeHistory.from_maxima(87, 28)
