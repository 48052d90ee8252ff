"""What some kinds of asset can do beyond taking a power. Code outside `assets` asks for these, never for a kind.

An asset that has a capability sets the attribute of that name to itself: `asset.storage` is None or a `Storage`.
A stepped device needs no interface. It gives a `min_on_kw` in its `Bounds` and its `Envelope`.
"""

from typing import Any, Protocol

from controller.assets.operation import State, Values
from controller.domain.arrays import Array
from controller.domain.commitments import Direction
from controller.series.outlook import Outlook
from drivers.signals import Reading


class Storage(Protocol):
    """Stores electricity and gives it back. It balances the meter at all times, and can hold frequency products."""

    capacity_kwh: float
    charge_efficiency: float
    discharge_efficiency: float
    floor_soc: float
    ceiling_soc: float
    end_soc: float | None
    """What a plan should end with. With None, the energy that is left is given a price."""

    def soc(self, state: Any) -> float: ...

    def spare_kwh(self, soc: Values, direction: Direction) -> Values:
        """What it could give or take at its terminals. Negative outside its band."""

    def with_power(self, state: Any, power_kw: float) -> State: ...


class Generation(Protocol):
    """Produces what the weather allows, and may be curtailed. Its power does not follow its setpoint upwards."""

    def available_kw(self, state: Any) -> float:
        """What it would produce if it were not curtailed."""


class HeatStore(Protocol):
    """Keeps a temperature inside a comfort band. Its constants and its mode are part of its state."""

    def adapted(self, state: Any) -> Any:
        """The asset itself, or a copy with the constants and the mode that `state` names."""

    def review(self, state: Any, outlook: Outlook) -> State:
        """The state that a new plan starts from, with what only the outlook can decide, such as whether to heat."""

    def for_plan(self, state: Any, outlook: Outlook) -> Any:
        """The adapted asset for one problem, which may change its mode within that outlook."""

    def taken_over(self, reading: Reading, before: Any) -> State:
        """What to remember of a reading that was taken while an occupant has the device."""

    def outside_c(self, edges_s: Array, temperatures_c: Array) -> tuple[Array, Array]:
        """How far each slot ends too cold, and too warm. Negative inside the band."""
