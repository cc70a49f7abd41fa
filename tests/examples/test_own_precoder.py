import runpy
from pathlib import Path


def test_the_example_runs_and_its_precoder_beats_plain_rzf(capsys):
    results = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "own_precoder.py"))["results"]
    gain = results.gain("mine", "rzf", 30)
    assert gain.mean > gain.half_width > 0
    assert "perfect CSIT" in capsys.readouterr().out
