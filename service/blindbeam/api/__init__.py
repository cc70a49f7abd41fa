"""The HTTP layer: routes, schemas, errors, limits and metrics."""

from blindbeam.api.app import create_app

__all__ = ["create_app"]
