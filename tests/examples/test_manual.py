import re
from pathlib import Path

import numpy as np
import pytest

from blindbeam_client import Client

MANUAL = (Path(__file__).parents[2] / "docs" / "simulator.md").read_text(encoding="utf-8")
OWN_PRECODER, CLIENT, PANEL = re.findall(r"```python\n(.*?)```", MANUAL, re.DOTALL)


def test_the_own_precoder_snippet(server):
    names = {}
    exec(OWN_PRECODER.replace("draws=5))", f"draws=5), url={server.url!r})"), names)
    assert names["results"].gain("ours", "mine", 30).mean > 50


def test_the_client_snippet():
    names = {}
    exec(CLIENT, names)
    assert names["found"].delays_s[0] == pytest.approx(200e-9, rel=1e-2)
    assert names["answer"].private.shape == (1, 32)


def test_the_panel_snippet(transport):
    srs = np.exp(-0.3j * np.arange(64))[:, None, None] * np.repeat(np.eye(2), 16, axis=1)
    with Client(transport=transport) as client:
        names = {"client": client, "srs": srs}
        exec(PANEL, names)
    assert names["beams"].shape == (2, 2, 32)
    assert np.linalg.matrix_rank(srs[0] @ names["beams"].sum(axis=0).T, tol=0.1) == 2
