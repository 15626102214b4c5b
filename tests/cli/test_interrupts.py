import os
import signal
import subprocess
import sys

import pytest

# Like the compiler, this hash is one long call in which Python handles no signal.
BUSY = """
import hashlib
from jaxfish.storage.writing import replacing

with replacing("half-written.csv"):
    print("busy", flush=True)
    hashlib.pbkdf2_hmac("sha512", b"", b"", 2**31 - 1)
"""
COMMAND = """
import runpy, signal
signal.signal(signal.SIGINT, signal.default_int_handler)  # even if the tests run in the background
runpy.run_module("jaxfish", run_name="__main__")
"""


@pytest.mark.skipif(os.name == "nt", reason="there Ctrl-C cannot be sent to one process alone")
def test_ctrl_c_ends_a_long_call_and_leaves_no_draft(tmp_path):
    (tmp_path / "busy.py").write_text(BUSY)
    (tmp_path / "study.toml").write_text("[operating_models]\n[estimators.a]\nmodel = 'busy:A'")
    with subprocess.Popen(
        [sys.executable, "-c", COMMAND, "simulate", "study.toml"],
        cwd=tmp_path,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    ) as process:
        try:
            assert process.stdout.readline() == "busy\n"
            assert len(list(tmp_path.iterdir())) == 3
            process.send_signal(signal.SIGINT)
            _, said = process.communicate(timeout=30)
        finally:
            process.kill()
    assert (process.returncode, said) == (130, "Stopped. Run the same command to resume.\n")
    assert sorted(path.name for path in tmp_path.iterdir()) == ["busy.py", "study.toml"]
