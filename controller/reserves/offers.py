"""What the site has offered, quarter-hour by quarter-hour."""

from dataclasses import dataclass

from controller.reserves.commitments import Direction


@dataclass(frozen=True, slots=True)
class Side:
    """One direction of an offer, with the prices that were expected when it was made."""

    power_kw: float = 0.0
    """All that is offered, awarded or not."""
    capacity_price: float | None = None
    """Per kW and hour."""
    energy_price: float | None = None
    """Per kWh delivered."""


@dataclass(frozen=True, slots=True)
class OfferSlot:
    start_s: int
    baseline_kw: float
    up: Side
    down: Side

    def side(self, direction: Direction) -> Side:
        return self.up if direction is Direction.UP else self.down
