"""The link model against Sionna's NR LDPC chain, where the `sionna` extra is installed."""

import importlib.util
import re
import subprocess
import sys
from pathlib import Path

import pytest

pytestmark = pytest.mark.skipif(
    not (importlib.util.find_spec("sionna") and importlib.util.find_spec("torch")),
    reason="Sionna PHY is not installed",
)


def example(name, flags):
    command = [sys.executable, "-m", f"examples.sionna_ldpc.{name}", *flags.split()]
    run = subprocess.run(command, capture_output=True, text=True, cwd=Path(__file__).parents[2])
    assert run.returncode == 0, run.stderr
    return run.stdout


def test_the_models_gaps_are_those_that_sionna_measures():
    gaps = re.findall(r"a gap of (\S+) dB; the model has (\S+)", example("curves", "--bits 300 --words 40"))
    assert len(gaps) == 4
    assert all(float(measured) == pytest.approx(float(model), abs=0.2) for measured, model in gaps)


def test_sionna_decodes_the_grants_that_the_model_does(server):
    output = example(
        "grants", f"--url {server.url} --users 8 --warm-up 100 --slots 100 --first 30 --repeated 10"
    )
    rows = re.findall(r"transmissions\s+(\d+)\s+(\S+)%\s+(\S+)%\s+(\d+)", output)
    assert len(rows) == 2
    for sent, sionna, model, wrong in (map(float, row) for row in rows):
        assert sent >= 10
        assert abs(sionna - model) * sent / 100 <= 3
        assert wrong <= 2
