"""What the users of one allocation hear of its beams."""

import numpy as np

from blindbeam_client.arrays import Complex, Real
from blindbeam_client.grants import Allocation, BeamSet
from blindbeam_client.slot.receiver import whitened_gram


def receive(
    allocation: Allocation, beams: BeamSet, channels: Complex, amplitudes: Real
) -> tuple[Complex | None, Complex]:
    """The `whitened_gram` of the common block, if there is one, and of each user's own, [K, blocks, 2, 2].

    The common block is heard through all private ones, and a private one after the common has been removed.
    Only the layers that were granted are sent.

    Args:
        channels: Of the users with a grant, in the grants' order, [K, blocks, A, N].
        amplitudes: The root of each one's SNR, [K].
    """
    grants, common = allocation.grants, allocation.common
    rows = [1 + beams.users.index(grant.user_id) for grant in grants] + [0] * bool(common)
    layers = [grant.layers for grant in grants] + ([common.layers] if common else [])
    sent = beams.weights[rows] * (np.arange(2) < np.array(layers)[:, None])[..., None]
    antennas, users = channels.shape[-1], np.arange(len(grants))
    heard = (channels.reshape(-1, antennas) @ sent.reshape(-1, antennas).T).reshape(
        *channels.shape[:3], -1, 2
    )
    heard *= amplitudes[:, None, None, None, None]

    def private() -> Complex:
        return heard[:, :, :, : len(grants)].reshape(*channels.shape[:3], -1)

    common_gram = whitened_gram(heard[:, :, :, -1], private()) if common else None
    own = heard[users, :, :, users]
    heard[users, :, :, users] = 0
    return common_gram, whitened_gram(own, private())
