"""Where work runs: on the event loop, or in one executor beside it. `costs` estimates each job."""
