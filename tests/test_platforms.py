"""What differs on Windows, macOS and Arm, shown on any system by standing in for the difference."""

import io
import json
import os
import re
import sys
import tomllib
from pathlib import Path

import pandas as pd
import pytest
from packaging.requirements import Requirement

import jaxfish as jf
from jaxfish.cli import outputs
from jaxfish.cli.main import main
from jaxfish.storage import writing
from jaxfish.storage.file_names import portable_stems
from jaxfish.storage.results import result_files

ROOT = Path(__file__).parents[1]


def refuse(*arguments, **options):
    raise PermissionError(13, "Access is denied")


@pytest.mark.parametrize(
    ("system", "machine", "has_wheel"),
    [
        ("linux", "x86_64", True),
        ("darwin", "arm64", True),
        ("linux", "aarch64", False),
        ("win32", "AMD64", False),
    ],
)
def test_pymetis_is_required_only_where_it_has_wheels(system, machine, has_wheel):
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    (need,) = (x for x in map(Requirement, project["dependencies"]) if x.name == "pymetis")
    assert need.marker.evaluate({"sys_platform": system, "platform_machine": machine}) == has_wheel


@pytest.mark.skipif(os.name == "nt", reason="it reads POSIX permissions")
def test_results_are_made_in_their_own_folder_with_its_usual_permissions(tmp_path, monkeypatch):
    folder, sources, move = tmp_path / "new", set(), Path.replace

    def watched(source, target):
        sources.add(source.parent)  # on Windows, a file keeps the permissions of where it was made
        return move(source, target)

    monkeypatch.setattr(Path, "replace", watched)
    usual = os.umask(0o002)
    try:
        writing.replace_all(folder, {"a": b""}, ())
        writing.write_text(folder / "b", "")
    finally:
        os.umask(usual)
    assert sources == {folder}
    modes = {path.name: path.stat().st_mode & 0o777 for path in tmp_path.rglob("*")}
    assert modes == {"new": 0o775, "a": 0o664, "b": 0o664}


def test_an_absent_drive_is_named(monkeypatch):
    monkeypatch.setattr(os.path, "exists", lambda path: False)
    with pytest.raises(jf.InputError, match=r"drive of '.*results' cannot be reached"):
        writing.require_writable(Path("Z:/results"))


def test_a_folder_that_denies_writing_is_refused_whatever_access_says(tmp_path, monkeypatch):
    for folder in (tmp_path, tmp_path / "new" / "results"):
        writing.require_writable(folder)
    assert not list(tmp_path.iterdir())

    monkeypatch.setattr(Path, "touch", refuse)
    writing.require_writable(tmp_path / "new")  # as at the top of a drive, which takes only folders
    with pytest.raises(jf.InputError, match="not a folder that can be written to"):
        writing.require_writable(tmp_path)
    with pytest.raises(jf.InputError, match="Access is denied"):
        writing.replace_all(tmp_path, {"a": b""}, ())
    monkeypatch.setattr(Path, "mkdir", refuse)
    with pytest.raises(jf.InputError, match="not a folder that can be written to"):
        writing.require_writable(tmp_path / "new")


@pytest.mark.parametrize(("refusals", "content"), [(2, b"new"), (100, b"old")])
def test_an_open_file_is_waited_for_briefly(refusals, content, tmp_path, monkeypatch):
    writing.replace_all(tmp_path, {"a": b"old", "open": b"old"}, ())
    left, move = iter(range(refusals, 0, -1)), Path.replace

    def locked(source, target):
        return refuse() if source.name == "open" and next(left, 0) else move(source, target)

    monkeypatch.setattr(Path, "replace", locked)
    monkeypatch.setattr(writing, "_PAUSES", [0] * len(writing._PAUSES))
    files = {"a": b"new", "open": b"new"}
    if content == b"new":
        writing.replace_all(tmp_path, files, ())
    else:
        with pytest.raises(jf.InputError, match=r"open' .* Close it in other programs"):
            writing.replace_all(tmp_path, files, ())
    assert {x.name: x.read_bytes() for x in tmp_path.iterdir()} == {"a": content, "open": content}


@pytest.mark.skipif(sys.platform != "linux", reason="it needs two names that differ only in case")
def test_an_earlier_runs_file_is_known_in_another_case(tmp_path):
    earlier, now = tmp_path / "K.csv", tmp_path / "k.csv"
    earlier.touch()
    now.touch()
    with pytest.raises(jf.InputError, match="not written by an earlier run"):
        outputs._require_free(tmp_path, ["k.csv"], own={"K.csv"})
    now.unlink()
    now.hardlink_to(earlier)  # one file under both names, as where case is ignored
    outputs._require_free(tmp_path, ["k.csv"], own={"K.csv"})


@pytest.mark.parametrize(
    "stems",
    [
        {"spr": "spr", "SSB": "SSB", "año 1": "año 1", "console": "console", "com10": "com10"},
        {"K": "K_2", "k": "k"},
        {"SSB": "SSB_3", "Ssb": "Ssb_4", "ssb": "ssb", "ssb_2": "ssb_2"},
        {"aux": "aux_", "CON": "CON_", "nul.x": "nul_.x", "Lpt1": "Lpt1_"},
        {"F/Fmsy": "F_Fmsy_2", "F_Fmsy": "F_Fmsy", 'a:b*"?': "a_b___", "..\\up": ".._up"},
        {"an\u0303o": "an\u0303o", "a\u00f1o": "a\u00f1o_2"},
    ],
)
def test_file_names_change_only_where_some_system_needs_it(stems):
    assert portable_stems(list(stems)) == portable_stems(list(stems)[::-1]) == stems


def test_each_series_has_a_file_of_its_own(caplog):
    factors = {"K": 1, "k": 2, "aux": 3, "parameters": 4}
    model = jf.Model(
        lambda p, _: ((p["x"] - 1) ** 2).sum(),
        {"x": [0.0, 0.0]},
        derived=lambda p, _: {name: factor * p["x"] for name, factor in factors.items()},
    )
    with caplog.at_level("INFO", "jaxfish"):
        files = result_files(jf.fit(model), {})
    expected = {"K_2.csv": 1, "k.csv": 2, "aux_.csv": 3, "parameters_series.csv": 4}
    expected["parameters.csv"] = 1
    tables = json.loads(files["results.json"])["tables"]
    found = {name: pd.read_csv(io.BytesIO(files[name]))["estimate"][0] for name in tables}
    assert found == pytest.approx(expected)
    assert "The file for 'K' is named 'K_2'" in caplog.text


def test_a_redirected_windows_stream_loses_no_sign(monkeypatch):
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(io.BytesIO(), "cp1252"))
    monkeypatch.setattr(sys, "stderr", io.TextIOWrapper(io.BytesIO(), "cp1252"))
    main(["--version"])
    for stream in (sys.stdout, sys.stderr):
        print("−30% ≥ L∞, año, Gdańsk, θ", end="", file=stream, flush=True)
        written = stream.buffer.getvalue().decode("cp1252")
        assert written.endswith(r"-30% >= Linf, año, Gdansk, \u03b8")


def test_a_tilde_that_no_shell_expanded_replaces_no_file(tmp_path, monkeypatch):
    for name in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(name, str(tmp_path))
    (tmp_path / "mine.toml").write_text("my own work")
    assert main(["init", "lime", "--out", "~/mine.toml"]) == 2
    assert (tmp_path / "mine.toml").read_text() == "my own work"


def test_no_text_is_read_in_the_systems_own_encoding():
    for path in (ROOT / "jaxfish").rglob("*.py"):
        source = path.read_text(encoding="utf-8")
        assert not re.search(r"(?m)^(?!.*/proc/).*\.read_text\(\)", source), path
