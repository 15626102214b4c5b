import json
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxfish as jf
from jaxfish.cli.main import main
from jaxfish.cli.stock_file import read_assessment
from jaxfish.inference.runtime.kernels import COMPILING
from tests import cases

ROOT = Path(__file__).parents[2]
SNAPPER = ROOT.parent / "shared" / "public" / "rose_snapper" / "rose_snapper_LF_raw.csv"
EXPECTED = cases.load("lime", "medium_rich")["expected"]
pytestmark = pytest.mark.xdist_group("cli")


@pytest.fixture
def stock(tmp_path):
    return shutil.copytree(ROOT / "examples" / "simulated", tmp_path / "stock") / "stock.toml"


def edit(path, old, new):
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new), encoding="utf-8")


def run(stock, *flags):
    return main(["fit", str(stock), "--out", str(stock.parent / "out"), *flags])


def results(stock):
    return json.loads(
        (stock.parent / "out" / "results.json").read_text(), parse_constant=pytest.fail
    )


def test_the_example_gives_tmbs_results_in_every_output(stock, capsys):
    edit(stock, "Simulated snapper", "<script>Pargo ñ")
    assert run(stock) == 0
    assert re.search(r"SPR \[2020\] +0.542 +0.381 to 0.694", capsys.readouterr().out)
    written = results(stock)
    assert (written["format"], written["model"], written["converged"]) == (1, "lime", True)
    assert written["years"] == list(range(2001, 2021))
    assert written["nll"] == pytest.approx(EXPECTED["nll"], abs=1e-3)
    assert_allclose(written["quantities"]["spr"]["se"], EXPECTED["spr_se"], rtol=0.02)

    out = stock.parent / "out"
    assert_allclose(pd.read_csv(out / "spr.csv")["estimate"], EXPECTED["spr"], atol=0.002)
    scalars = pd.read_csv(out / "scalars.csv", index_col="name")
    assert scalars.loc["s50", "estimate"] == pytest.approx(EXPECTED["s50"], rel=1e-4)
    page = (out / "report.html").read_text(encoding="utf-8")
    assert "&lt;script&gt;Pargo ñ" in page
    assert "<script" not in page
    assert page.count('src="') == page.count('src="data:image/png') == 10
    assert ">One-step residuals of lengths</h2>" in page
    assert "Not done" not in page
    order = ["SPR [2020]", "Fit to the", "Estimates", "Retrospective", "Sensitivity", "SHA-256"]
    assert sorted(order, key=page.index) == order
    assert jf.load(out).nll == written["nll"]


def test_a_second_process_loads_the_compiled_model(stock):
    run(stock, "--no-report")
    edit(stock, "m = 0.43", "m = 0.40")
    command = [sys.executable, "-m", "jaxfish", "fit", stock, "--out", stock.parent / "out"]
    process = subprocess.run([*command, "--no-report"], capture_output=True, text=True)
    assert process.returncode == 0
    assert COMPILING not in process.stderr
    elsewhere = results(stock)["nll"]
    run(stock, "--no-report")
    assert elsewhere == pytest.approx(results(stock)["nll"], abs=1e-9)
    assert abs(elsewhere - EXPECTED["nll"]) > 0.01


def test_a_rerun_leaves_none_of_its_old_files_and_all_of_the_users(stock):
    out = stock.parent / "out"
    run(stock)
    (out / "mine.csv").write_text("keep")
    edit(stock, 'catch = "catch.csv"', "")
    assert run(stock, "--no-report") == 0
    assert not (out / "b_over_bmsy.csv").exists()
    assert not (out / "report.html").exists()
    assert (out / "mine.csv").read_text() == "keep"


def test_results_never_replace_an_input(stock, capsys):
    original = (stock.parent / "catch.csv").rename(stock.parent / "f.csv").read_text()
    edit(stock, "catch.csv", "f.csv")
    assert main(["fit", str(stock), "--out", str(stock.parent)]) == 2
    assert "would replace the input" in capsys.readouterr().err
    assert (stock.parent / "f.csv").read_text() == original


def test_a_stock_of_endless_size_is_named_and_has_no_interval_for_msy(stock, capsys):
    # With every age fully selected, the best fit is a stock of endless size and no fishing.
    edit(stock, "[data]", "[fix]\nlog_s50 = 0\nlog_s95_minus_s50 = -30\n[data]")
    assert run(stock, "--no-report") == 0
    assert re.search("log_r0 ran to its upper limit.*do not set a catch", capsys.readouterr().out)
    quantities = results(stock)["quantities"]
    assert quantities["r0"]["se"] is quantities["msy"]["se"] is quantities["f"]["se"][-1] is None
    assert quantities["sigma_r"]["se"] > 0


def test_a_fit_that_does_not_converge_is_written_and_exits_with_1(stock, capsys, monkeypatch):
    for limit in ("descent.ROUND", "descent.MAX_EVALUATIONS", "policy.RETRIES"):
        monkeypatch.setattr(f"jaxfish.inference.optimise.{limit}", 1)
    assert run(stock) == 1
    assert "NOT CONVERGED" in capsys.readouterr().out
    assert results(stock)["converged"] is False
    assert "did not converge" in (stock.parent / "out" / "report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("l50 = 34", "l50 = 70", r"l50 \(70\) is not below linf"),
        ("l50 = 34", "", "lacks l50"),
        ("linf = 64.6", "Linf = 64.6", "Did you mean 'linf'"),
        ("k = 0.21", "k = 0,21", "not valid TOML.*line 8"),
        ("k = 0.21", "k = 0.21\nsigma_f = 0.3", r"Move it under \[options\]"),
        ('"lime"', '"lme"', "Did you mean 'lime'"),
        ('model = "lime"', "", "names no model"),
        ("[data]", "[dta]", "Did you mean 'data'"),
        ('"lengths.csv"', '"absent.csv"', "no file '.*absent.csv'"),
        ('"lengths.csv"', "3", "lengths is 3"),
        ('"lengths.csv"', r'"data\new.csv"', "with / between folders"),
        ('"midpoint"', '["midpoint"]', "Unknown value of bins"),
        ('lengths = "lengths.csv"', "", "LIME needs length data"),
    ],
)
def test_bad_input_is_one_message_and_exits_with_2(old, new, message, stock, capsys):
    edit(stock, old, new)
    assert run(stock) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert re.search(message, line)
    assert not (stock.parent / "out").exists()


def test_bad_arguments_exit_with_2(stock):
    assert main(["fit"]) == 2
    assert main(["fit", str(stock), "--out", str(stock)]) == 2
    assert main(["init", "limes"]) == 2


def test_init_writes_a_file_whose_every_key_works(stock, monkeypatch):
    monkeypatch.chdir(stock.parent)
    assert main(["init", "lime"]) == 0
    path = stock.parent / "lime.toml"
    assert read_assessment(path).model == jf.LIME.recommended(read_assessment(path).model.life)
    everything = re.sub(r"(?m)^# (\w+ = |\[)", r"\1", path.read_text())
    everything = re.sub(r"(?m)^m = {.*", "", everything.replace('"recommended"', '"published"'))
    path.write_text(everything, encoding="utf-16")  # as Notepad can save it
    assert main(["init", "lime"]) == 2
    assert run(path) == 0
    assert ">Uncertain inputs</h2>" in (path.parent / "out" / "report.html").read_text(
        encoding="utf-8"
    )
    assert results(path)["assumptions"]["l95"] == 37
    recruitment = results(path)["quantities"]["recruitment"]
    assert recruitment["bias_corrected"][-1] > 1.1 * recruitment["estimate"][-1]
    assert pd.read_csv(path.parent / "out" / "forecast.csv")["year"].max() == 2030
    assert pd.read_csv(path.parent / "out" / "scenarios.csv")["converged"].all()


@pytest.mark.public
@pytest.mark.skipif(not SNAPPER.exists(), reason="the rose snapper data are not distributed")
def test_rose_snapper(tmp_path):
    stock = tmp_path / "snapper.toml"
    stock.write_text(
        f"model = 'lime'\n[data]\nlengths = '{SNAPPER}'\nbins = 'upper'\n[life_history]\n"
        "linf = 64.58\nk = 0.21\nt0 = -0.01\nm = 0.27\nl50 = 34\nweight_a = 0.0245\nweight_b = 2.79"
    )
    assert run(stock) == 0
    assert results(stock)["nll"] == pytest.approx(1375.310, abs=1e-3)
    assert results(stock)["quantities"]["spr"]["estimate"][-1] == pytest.approx(0.205, abs=5e-4)


@pytest.mark.parametrize("name", ["parameters.csv", "results.json", "report.html", "study.json"])
def test_results_replace_no_file_that_they_did_not_write(name, stock, capsys):
    (out := stock.parent / "out").mkdir()
    (out / name).write_text("my own work")
    assert run(stock, *["--no-report"] * (name != "report.html")) == 2
    assert "another --out" in capsys.readouterr().err
    assert [(path.name, path.read_text()) for path in out.iterdir()] == [(name, "my own work")]


def test_check_shows_what_was_read_and_fits_nothing(stock, capsys, compilations):
    catch = pd.read_csv(stock.parent / "catch.csv").assign(discards=1)
    catch.to_csv(stock.parent / "catch.csv", index=False)
    command = ["check", str(stock), "--out", str(stock.parent)]
    with compilations() as events:
        assert main(command) == main(command) == 0
    assert events == []
    out = capsys.readouterr().out
    assert "From 'catch.csv': 'year' as the year; 'catch' as the catch" in out
    assert re.search("Warning: .*'catch' is read, and 'discards' left out", out)
    assert (stock.parent / "check.png").read_bytes().startswith(b"\x89PNG")
    (stock.parent / "check.png").write_text("mine")
    assert main(command) == 2


def test_a_readers_doubt_reaches_the_results_and_the_report(stock):
    catch = pd.read_csv(stock.parent / "catch.csv").assign(discards=1)
    catch.to_csv(stock.parent / "catch.csv", index=False)
    assert run(stock, "--no-report") == 0
    assert "'discards' left out" in results(stock)["warnings"][0]
    jf.load(stock.parent / "out").report(page := stock.parent / "page.html", diagnostics=False)
    assert "(another series)" in page.read_text(encoding="utf-8")


def test_exit_handlers_run():
    code = "import atexit, runpy, sys; atexit.register(print, 'ran'); sys.argv[1:] = ['fit', 'no']"
    code += "; runpy.run_module('jaxfish', run_name='__main__')"
    process = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert (process.returncode, process.stdout) == (2, "ran\n")


def test_the_examples_are_copied_and_an_edited_one_is_kept(tmp_path):
    assert main(["examples", "--out", str(tmp_path)]) == 0
    edited, deleted = tmp_path / "monkfish.toml", tmp_path / "grouper" / "catch.csv"
    original = deleted.read_text()
    edited.write_text("mine")
    deleted.unlink()
    assert main(["examples", "--out", str(tmp_path)]) == 0
    assert (edited.read_text(), deleted.read_text()) == ("mine", original)
    assert main(["examples", "--out", str(edited)]) == 2


def test_a_jax_beyond_those_tested_is_warned_of(stock, monkeypatch, capsys):
    monkeypatch.setattr("jax.__version__", "9.0.0")
    assert main(["init", "lime", "--out", str(stock.with_name("new.toml"))]) == 0
    assert capsys.readouterr().err.count("This is JAX 9.0.0") == 1
