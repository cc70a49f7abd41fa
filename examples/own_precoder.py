"""Score a precoder of your own beside the service's, on the same draws: python examples/own_precoder.py"""

import numpy as np

from blindbeam_client.simulate import Experiment, Scenario, simulate


def robust_rzf(channels: np.ndarray, error_covariances: np.ndarray, snr_db: float) -> np.ndarray:
    """Regularised zero forcing that also steers clear of where the estimates may be wrong."""
    users, antennas = channels.shape
    moments = channels.T @ channels.conj() + error_covariances.sum(axis=0)
    beams = np.linalg.solve(moments + users * 10 ** (-snr_db / 10) * np.eye(antennas), channels.T).T.conj()
    return np.asarray(beams / np.linalg.norm(beams))  # one beam a row; user k receives channels[k] @ beam


experiment = Experiment(
    methods={"mine": robust_rzf, "default": "rsma", "paper": "rsma:diagonal", "rzf": "rzf"},
    channels=Scenario(antennas=16, users=8, eta2_min=0.9),
    snrs_db=[10, 20, 30],
    draws=20,
)
results = simulate(experiment)  # starts a service of its own, unless given url=
print(results)
print(f"mine over rzf at 30 dB: {results.gain('mine', 'rzf', 30):+.1f} %")
