"""Policies from other packages, which name them in the entry points `blindbeam.policies`."""

import functools
from collections.abc import Callable
from dataclasses import fields, replace
from importlib import metadata
from typing import Any, TypeVar

import numpy as np

from blindbeam.errors import Invalid
from blindbeam.mac.options import Options
from blindbeam.mac.policy.base import Candidates, Flows, Policy
from blindbeam.numerics.types import Reals

T = TypeVar("T")

GROUP = "blindbeam.policies"

_RANGE = 1e-100, 1e100  # of the highest priority, so that sums of metrics neither vanish nor overflow


@functools.cache
def entry_points() -> dict[str, metadata.EntryPoint]:
    """Those that were installed when this was first asked. None is loaded yet."""
    return {entry.name.lower(): entry for entry in metadata.entry_points(group=GROUP)}


@functools.cache
def _load(name: str) -> type[Policy]:
    loaded = entry_points()[name].load()
    if not (isinstance(loaded, type) and issubclass(loaded, Policy)):
        raise TypeError(f"{entry_points()[name].value} is no subclass of blindbeam.mac.policy.Policy")
    return loaded


class Installed(Policy):
    """Runs such a policy on copies, and turns whatever goes wrong into an error that names it."""

    def __init__(self, options: Options) -> None:
        super().__init__(options)
        self._own: Policy = self._guarded("loading", lambda: _load(options.policy)(replace(options)))
        self.guards_deadlines = self._own.guards_deadlines is True

    def priorities(self, users: Candidates) -> Reals:
        return self._ask("priorities", users, len(users.average_rate))

    def design_priorities(self, users: Candidates) -> Reals:
        return self._ask("design_priorities", users, len(users.average_rate))

    def flow_priorities(self, users: Candidates, priorities: Reals, *, for_design: bool) -> Reals:
        return self._ask("flow_priorities", users, len(users.flows.user), priorities, for_design=for_design)

    def update(self, users: Candidates, granted_rate: Reals) -> None:
        self._ask("update", users, None, granted_rate)

    def _ask(self, method: str, users: Candidates, size: int | None, *more: Any, **options: Any) -> Reals:
        def call() -> Reals:
            flows = Flows(*(getattr(users.flows, field.name).copy() for field in fields(Flows)))
            rates = users.average_rate, users.peak_rate, users.fair_share_rate, users.waited_slots
            state = users.state.copy()
            state.update({name: values.copy() for name, values in state.items()})
            seen = Candidates(*map(np.copy, rates), state, flows)  # type: ignore[call-arg, arg-type]
            with np.errstate(all="ignore"):
                result = getattr(self._own, method)(seen, *more, **options)
            kept = {str(key): _numbers(one, len(rates[0]), f"state['{key}']") for key, one in state.items()}
            users.state.update(kept)
            return np.zeros(0) if size is None else _priorities(result, size)

        return self._guarded(f"{method}()", call)

    def _guarded(self, doing: str, call: Callable[[], T]) -> T:
        try:
            return call()
        except (Exception, SystemExit) as error:
            raise Invalid(
                f"the policy '{self.options.policy}' failed in {doing}, so nothing was applied: "
                f"{type(error).__name__}: {str(error)[:300]}"
            ) from error


def _numbers(given: object, size: int, name: str) -> Reals:
    values = np.asarray(given)
    if values.dtype.kind not in "biuf" or values.shape != (size,):
        raise ValueError(f"{name} must be {size} real numbers, not {values.dtype} of shape {values.shape}")
    return values.astype(np.float64)


def _priorities(given: object, size: int) -> Reals:
    values = _numbers(given, size, "its result")
    if len(wrong := np.flatnonzero(~((values >= 0) & (values < np.inf)))):
        raise ValueError(
            f"priorities must be finite and not negative, but number {wrong[0]} is {values[wrong[0]]}"
        )
    highest = values.max(initial=0.0)
    return values / highest if highest and not _RANGE[0] < highest < _RANGE[1] else values
