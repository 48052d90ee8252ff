"""The `[reserves]` tables of the site file."""

import math
from datetime import time
from typing import Annotated, Literal, Self

from pydantic import BeforeValidator, Field, PrivateAttr, model_validator

from controller.site.cim import CimTable
from controller.site.fields import Name, NonNegative, Positive, Share, TimeOfDay
from controller.site.products import ProductTable, with_shipped
from controller.site.series import SeriesField, Stretch
from drivers.common.tomlfile import Table, key_error

BaselineMethod = Literal["schedule", "rectangle", "10-day-mean", "10-day-median", "4-week-mean", "4-week-median"]
OfferMethod = Literal["firm", "expected"]
_PRICE_LIMIT_EUR_PER_MWH = 10_000.0


class OfferTable(Table):
    """How the site's offers of reserve are worked out, and when they are published."""

    method: OfferMethod = "firm"
    confidence: Annotated[float, Field(ge=0.5, le=0.9999)] = 0.95
    """The probability that an offer holds in spite of forecast error, for each quarter-hour and direction."""
    bid_confidence: Annotated[float, Field(ge=0.5, le=0.9999)] = 0.99
    """The same for an energy bid, which cannot be taken back after gate closure."""
    activation_ratio: Share = 0.03
    """The share of the offered hours that is expected to be called, in each direction."""
    windows: Annotated[list[Stretch], Field(min_length=1)] | None = None
    block_minutes: Literal[15, 30, 60, 120, 180, 240, 360, 480, 720, 1440] = 60
    step_kw: Annotated[float, Field(ge=0.001, le=1e6)] = 0.1
    min_kw: NonNegative = 0.0
    gate: TimeOfDay = time(11)
    """Tomorrow's offer is out before this time of the local day."""
    day_ahead_only: bool = False
    """Whether capacity is bought only at gate closure. What is unsold an hour later is then no longer held."""
    closes_minutes: Annotated[float, Field(ge=0, le=720)] = 45.0
    """This long before a quarter-hour, its offer stops being refreshed."""
    binding: bool | None = None
    """Whether plans hold what is offered before it is awarded. Left out: if there are reserve prices, or bids."""
    load_error: Share = 0.1
    pv_error: Share = 0.2
    """These two are standard deviations, as shares of a forecast that is given rather than learned."""
    without: list[str] = Field(default_factory=list)
    """Devices that a firm offer does not count on."""
    scenarios: Annotated[int, Field(ge=1, le=100_000)] = 1000
    soc_window: Annotated[list[Share], Field(min_length=2, max_length=2)] | None = None
    """For `expected`: the SOC that batteries keep to in its scenarios."""

    @model_validator(mode="after")
    def _window_is_in_order(self) -> Self:
        if self.soc_window and self.soc_window[0] > self.soc_window[1]:
            raise key_error("soc_window", "should be the lower SOC and then the higher, such as [0.3, 0.7]")
        return self

    @property
    def smallest_bid_kw(self) -> float:
        return max(self.min_kw, self.step_kw)


class ReservePrices(Table):
    """What the BSP is expected to pay in one direction."""

    capacity_price: SeriesField | None = None
    """Per kW and hour awarded."""
    energy_price: SeriesField | None = None
    """Per kWh delivered. What the call does to the site's own bill comes on top."""


class PenaltyTable(Table):
    """The fines for awarded power that was missing, as multiples of the capacity price for as long as it was."""

    failed_order: NonNegative = 25.0
    unavailable: NonNegative = 2.0


class MfrrTable(Table):
    """The rules of the mFRR market that the site sells in, and the prices that it expects."""

    ramp_s: Annotated[float, Field(ge=0, le=3600)] = 600.0
    baseline: BaselineMethod = "schedule"
    gate_minutes: Annotated[float, Field(ge=0, le=120)] = 30.0
    tolerance: Annotated[float, Field(gt=0, le=1)] = 0.10
    activation_hours_per_day: Annotated[float, Field(gt=0, le=24)] = 2.0
    """The hours of calls that an award must be able to last."""
    longest_order_minutes: Annotated[float, Field(ge=15, le=1440)] | None = None
    """Left out: that of the Nordic market where bids are sent, and otherwise the activation hours."""
    reference_price: SeriesField | None = None
    """Per kWh: what the provider settles activated energy at with the site's supplier, such as the spot price."""
    price_limit_per_mwh: Positive | None = None
    """The market's, either side of zero. Left out: 10,000 EUR, where the site's currency can be converted."""
    metered: list[str] = Field(default_factory=list)
    """The devices whose own meters give the settlement power. With none, the grid meter does."""
    rebound: NonNegative = 0.25
    """Of an order's power: how far recovery may take the meter beyond the peak that was planned without it."""
    recovery_hours: Annotated[Positive, Field(le=24)] = 4.0
    offer: OfferTable = Field(default_factory=OfferTable)
    up: ReservePrices = Field(default_factory=ReservePrices)
    down: ReservePrices = Field(default_factory=ReservePrices)
    penalty: PenaltyTable = Field(default_factory=PenaltyTable)
    cim: CimTable | None = None
    _has_product_prices: bool = PrivateAttr(default=False)

    @property
    def has_prices(self) -> bool:
        """Whether the site file gives an expected price for any product, mFRR or other."""
        has_own = any(side.capacity_price or side.energy_price for side in (self.up, self.down))
        return has_own or self._has_product_prices

    @property
    def activation_ratio(self) -> float:
        """The expected share of hours with a call, within the agreed hours per day."""
        return min(self.offer.activation_ratio, self.activation_hours_per_day / 24)

    @property
    def is_direct(self) -> bool:
        """Whether a call on a bid may run on to the end of the next quarter-hour."""
        return self.cim is not None and self.cim.direct

    @property
    def endurance_h(self) -> float:
        """An award must last for at least one whole call, and until baselines can begin to restore its energy."""
        return max(self.activation_hours_per_day, 0.5 if self.is_direct else 0.0, self.restoring_lag_h or 0.0)

    @property
    def restoring_lag_h(self) -> float | None:
        """How long calls in a row go on before a baseline can answer the first of them.

        None where no baseline can: it is not the site's to set, or one order may freeze it for the whole endurance.
        """
        longest_minutes = self.longest_order_minutes
        if longest_minutes is None and self.cim and self.cim.bids:
            longest_minutes = 30 if self.is_direct else 15
        if longest_minutes is None or self.baseline != "schedule":
            return None
        # The plan that sets a quarter-hour's baseline is made up to 15 minutes before that is frozen.
        return (max(self.offer.closes_minutes, self.gate_minutes) + 15 + longest_minutes) / 60

    @property
    def confidence(self) -> float:
        """The confidence of capacity offers. With quarter-hour calls, an award is worth only what can be bid of it."""
        offer = self.offer
        return offer.confidence if self.restoring_lag_h is None else max(offer.confidence, offer.bid_confidence)

    def price_limit(self, currency: str) -> float:
        """The market's price limit per kWh, in the site's currency."""
        if self.price_limit_per_mwh is not None:
            return self.price_limit_per_mwh / 1000
        eur_rate = 1.0 if currency == "EUR" else self.cim and self.cim.eur_rate
        return _PRICE_LIMIT_EUR_PER_MWH / 1000 / eur_rate if eur_rate else math.inf

    @property
    def is_binding(self) -> bool:
        """Whether plans hold what is offered before it is awarded."""
        if self.offer.binding is not None:
            return self.offer.binding
        return self.has_prices or bool(self.cim and self.cim.bids)


class ReservesTable(Table):
    """The reserve products that the site can sell: mFRR, and the frequency products."""

    mfrr: MfrrTable | None = None
    products: Annotated[dict[Name, ProductTable], BeforeValidator(with_shipped)] = Field(
        default_factory=dict, validate_default=True
    )

    @property
    def has_product_prices(self) -> bool:
        return any(p.capacity_price or p.up_price or p.down_price for p in self.products.values())

    @model_validator(mode="after")
    def _tells_mfrr_of_prices(self) -> Self:
        if self.mfrr is not None:
            self.mfrr._has_product_prices = self.has_product_prices
        return self
