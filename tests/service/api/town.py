"""Cells in a ring. Each has two users, and overhears one of the next cell's close to one of its own."""

import numpy as np

from tests.service.api.radio import Paths, ok, post_npy

ANTENNAS = 8
OWN_SINES, OVERHEARD_SINE = (-0.5, 0.3), 0.45


def path(sine, gain=1.0):
    return Paths(np.array([3e-7]), np.array([sine]), np.array([gain + 0j]))


def sound(http, cell, user, sine, gain=1.0, **query):
    return post_npy(http, path(sine, gain).sounding(32, ANTENNAS, 30), cell_id=cell, user_id=user, **query)


def add_cell(http, name, cluster="town"):
    ok(http.put(f"/cells/{name}", json={"antennas": ANTENNAS, "cluster": cluster}))
    for index, sine in enumerate(OWN_SINES):
        assert ok(sound(http, name, f"{name}{index}", sine))["stored"]


def build(http, names="ab"):
    for name in names:
        add_cell(http, name)
    for name, following in zip(names, names[1:] + names[0], strict=True):
        assert ok(sound(http, name, f"{following}0", OVERHEARD_SINE, 0.7, served_by=following))["stored"]


def grants_in(cell):
    return [
        (one["slot"], allocation, grant)
        for one in cell["slots"]
        for allocation in one["allocations"]
        for grant in allocation["grants"]
    ]


class Town:
    """Calls POST /slots of the given services in turn, and acknowledges every grant in the next call."""

    def __init__(self, *services):
        self.services, self.slot, self.acks, self.sets = services, 0, {}, {}

    def body(self, names="ab", count=1, **fields):
        usual = {"snr_db": 20, "method": "sdma", "beam_sets": "repeatable"}
        cells = [{"cell_id": name, "acks": self.acks.get(name, [])} | usual | fields for name in names]
        return {"slot": self.slot, "count": count, "cells": cells}

    def step(self, names="ab", count=1, **fields):
        http = self.services[self.slot % len(self.services)]
        cells = ok(http.post("/slots", json=self.body(names, count, **fields)))["cells"]
        assert [cell["cell_id"] for cell in cells] == list(names)
        for cell in cells:
            assert cell["ignored_acks"] == 0
            self.sets |= {(cell["cell_id"], int(n)): beams for n, beams in cell["beams"].items()}
            self.acks[cell["cell_id"]] = [
                {"slot": slot, "user_id": grant["user_id"], "private": True}
                for slot, _, grant in grants_in(cell)
            ]
        self.slot += count
        return dict(zip(names, cells, strict=True))

    def served(self, slots, names="ab"):
        """Whom each cell gives a grant in so many slots."""
        answers = [self.step(names) for _ in range(slots)]
        return {name: {g["user_id"] for each in answers for *_, g in grants_in(each[name])} for name in names}
