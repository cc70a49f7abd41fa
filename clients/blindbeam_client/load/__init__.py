"""The load test: a slot clock that drives soundings and precoder requests, open loop."""

from blindbeam_client.load.cli import command

__all__ = ["command"]
