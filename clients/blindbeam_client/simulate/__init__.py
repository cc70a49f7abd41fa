"""Score precoders, the service's and your own, on the same draws of true channels."""

from blindbeam_client.channels.model import SCENARIOS, Scenario
from blindbeam_client.channels.sources import FileUsers
from blindbeam_client.simulate.experiment import Experiment
from blindbeam_client.simulate.lab import open_lab
from blindbeam_client.simulate.methods import Method
from blindbeam_client.simulate.results import Results

__all__ = ["SCENARIOS", "Experiment", "FileUsers", "Method", "Results", "Scenario", "simulate"]


def simulate(experiment: Experiment, *, url: str | None = None, api_key: str | None = None) -> Results:
    """Run an experiment against the service at `url`, or against one started for the purpose.

    It works in cells of its own and deletes them, so the service may be in use.
    """
    with open_lab(url, api_key=api_key) as lab:
        return lab.run([experiment], "simulating")[0]
