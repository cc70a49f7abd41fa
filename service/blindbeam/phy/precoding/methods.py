"""The precoding methods, by name. docs/architecture.md shows how to add one."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from types import MappingProxyType

from blindbeam.phy.precoding.fp_hfpi import MAX_PASSES, fp_hfpi, wmmse
from blindbeam.phy.precoding.gpi import rsma, sdma
from blindbeam.phy.precoding.linear import mrt, rzf
from blindbeam.phy.precoding.problem import Problem, Solution


@dataclass(frozen=True)
class Method:
    """A row of `METHODS`.

    Attributes:
        uses_ecm: False if the method sees only the channel vectors.
        tolerance: Its default.
        max_iterations: Its default; 0 for a closed form.
        step_cost: The most that an iteration costs, relative to a step of the power iteration.
    """

    solve: Callable[[Problem], Solution]
    uses_ecm: bool
    tolerance: float = 0.0
    max_iterations: int = 0
    step_cost: float = 0.0

    @property
    def optimises(self) -> bool:
        """Whether it iterates, and so heeds the weights and the other options."""
        return self.max_iterations > 0


_TABLE = {
    "rsma": Method(rsma, True, 0.015, 60, 2.0),
    "sdma": Method(sdma, True, 0.015, 60, 0.7),
    "fp-hfpi": Method(fp_hfpi, True, 1e-3, 300, MAX_PASSES),
    "wmmse": Method(wmmse, False, 1e-4, 500, 0.5),
    "rzf": Method(rzf, False),
    "mrt": Method(mrt, False),
}
METHODS: Mapping[str, Method] = MappingProxyType(_TABLE)
