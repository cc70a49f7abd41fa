"""Several schemes on the same users, traffic and uplink noise, each in a cell of its own."""

import dataclasses
from collections.abc import Mapping
from contextlib import AbstractContextManager
from dataclasses import dataclass

import numpy as np

from blindbeam_client import terminal
from blindbeam_client.channels.sources import Source
from blindbeam_client.client import Client
from blindbeam_client.service import own_cell
from blindbeam_client.system.cell import CellLoop
from blindbeam_client.system.population import draw_population
from blindbeam_client.system.report import Summary
from blindbeam_client.system.routes import scheduler_for
from blindbeam_client.system.settings import Scheme, Settings
from blindbeam_client.system.trace import Trace, record
from blindbeam_client.system.traffic import Traffic


@dataclass(frozen=True)
class Comparison:
    """A service, and the users that every run on it gets."""

    client: Client
    source: Source
    speed_m_s: float = 0.0
    draws: int = 1
    seed: int = 0

    def check(self, schemes: Mapping[str, Scheme], settings: Settings) -> None:
        """Let the service refuse a misspelt scheme now, and not after the others have run."""
        with self._cell(settings) as cell:
            for slot, scheme in enumerate(schemes.values()):
                scheduler_for({cell: {}}, scheme, settings).plan(slot * settings.count, None, [])

    def run(self, schemes: Mapping[str, Scheme], settings: Settings) -> dict[str, list[Trace]]:
        """Each scheme's trace for each draw of users."""
        traces: dict[str, list[Trace]] = {name: [] for name in schemes}
        with terminal.progress() as progress:
            slots = settings.warm_up + settings.slots
            task = progress.add_task("slots", total=self.draws * len(schemes) * slots)
            for draw in range(self.draws):
                rng = np.random.default_rng([self.seed, draw, 0])
                population = draw_population(self.source, self.speed_m_s, rng)
                for name, scheme in schemes.items():
                    with self._cell(settings) as cell:
                        loop = CellLoop(cell, population, scheme, settings, [self.seed, draw, 1])
                        traces[name].append(record(loop, slots, lambda: progress.advance(task)))
        return traces

    def full_buffer_mbit_s(self, scheme: Scheme, settings: Settings) -> float:
        """What a scheme delivers with full buffers, which a load in percent refers to."""
        full = dataclasses.replace(settings, traffic=Traffic())
        (traces,) = self.run({"full": scheme}, full).values()
        return Summary(traces, full, self.source.resource_blocks).mbit_s.mean

    def _cell(self, settings: Settings) -> AbstractContextManager[Client]:
        return own_cell(self.client, **self.source.cell_fields(), **settings.cell_fields())
