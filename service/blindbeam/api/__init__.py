"""The routes, with their bodies and answers."""

from blindbeam.api.app import create_app

__all__ = ["create_app"]
