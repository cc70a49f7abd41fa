"""The load test: a slot clock that drives soundings and requests for precoders or grants, open loop."""

from blindbeam_client.load.cli import command

__all__ = ["command"]
