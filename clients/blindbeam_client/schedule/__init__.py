"""The closed loop: soundings, a plan for each slot, decoding on the true channels, and ACK/NACK."""

from blindbeam_client.schedule.cli import command

__all__ = ["command"]
