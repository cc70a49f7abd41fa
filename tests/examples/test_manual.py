import re
from pathlib import Path

import pytest

MANUAL = (Path(__file__).parents[2] / "docs" / "simulator.md").read_text(encoding="utf-8")
OWN_PRECODER, CLIENT = re.findall(r"```python\n(.*?)```", MANUAL, re.DOTALL)


def test_the_own_precoder_snippet(server):
    names = {}
    exec(OWN_PRECODER.replace("draws=5))", f"draws=5), url={server.url!r})"), names)
    assert names["results"].gain("ours", "mine", 30).mean > 50


def test_the_client_snippet():
    names = {}
    exec(CLIENT, names)
    assert names["found"].delays_s[0] == pytest.approx(200e-9, rel=1e-2)
    assert names["answer"].private.shape == (1, 32)
