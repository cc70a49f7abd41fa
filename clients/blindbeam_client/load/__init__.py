"""The load test: a slot clock that drives soundings and requests for precoders or grants, open loop."""
