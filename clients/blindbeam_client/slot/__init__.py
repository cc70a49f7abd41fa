"""The closed loop on `POST /slot`: traffic, grants, decoding on the true channels, and HARQ."""

from blindbeam_client.slot.cli import command

__all__ = ["command"]
