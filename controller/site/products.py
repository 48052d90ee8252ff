"""A reserve product other than mFRR, as data: `[reserves.products.NAME]`."""

import tomllib
from functools import cache
from importlib.resources import files
from itertools import pairwise
from typing import Annotated, Any, Self

from pydantic import AfterValidator, Field, model_validator

from controller.domain.commitments import Direction
from controller.site.fields import NonNegative, Positive, Share
from controller.site.series import SeriesField, SeriesSpec
from drivers.common.tomlfile import Table, key_error, suggest

Pair = Annotated[list[float], Field(min_length=2, max_length=2)]


def _falls_with_frequency(points: list[list[float]]) -> list[list[float]]:
    if any(hz <= hz_before or share > share_before for (hz_before, share_before), (hz, share) in pairwise(points)):
        raise ValueError("should list [Hz, share] by rising frequency, with shares that never rise: up is positive")
    if any(abs(share) > 1 or not 40 <= hz <= 70 for hz, share in points):
        raise ValueError("should have frequencies in Hz, and shares from -1 to 1")
    return points


def _ascends(pair: list[float]) -> list[float]:
    if not 0 <= pair[0] <= pair[1]:
        raise ValueError("should be the lower value and then the higher")
    return pair


Curve = Annotated[list[Pair], Field(min_length=2, max_length=50), AfterValidator(_falls_with_frequency)]
Range = Annotated[Pair, AfterValidator(_ascends)]


class Trigger(Table):
    """For a product such as FFR: full power up for `support_s`, once the frequency falls below `hz`."""

    hz: Annotated[float, Field(ge=40, le=70)]
    support_s: Positive
    rest_s: NonNegative = 60.0
    """From the end of support until it can be triggered again."""


class Stream(Table):
    """For a product that follows setpoints, such as aFRR: when a setpoint is stale, and how its power ramps out."""

    stale_s: Positive = 30.0
    ramp_out_s: Positive = 60.0


class Recovery(Table):
    """How batteries restore their charge while they hold a product.

    Each pair of minutes is the endurance below which a mode begins, and that at which it ends.
    """

    share: Share
    band_hz: Range
    minutes: Range
    alert_minutes: Range | None = None


class ProductTable(Table):
    """A frequency product: how the batteries must respond, for how long, and at what expected price."""

    curve: Curve | None = None
    upper: Curve | None = None
    lower: Curve | None = None
    trigger: Trigger | None = None
    stream: Stream | None = None
    symmetric: bool = False
    response_s: Positive
    """The most that meter, control loop and battery may take together."""
    delay_s: Annotated[float, Field(ge=0, le=300)] = 2.0
    """How long the power may trail its envelope before the score falls."""
    step_hz: Positive = 0.01
    endurance_minutes: Annotated[float, Field(gt=0, le=1440)]
    reserved: Annotated[float, Field(ge=1, le=3)] = 1.0
    reserved_opposite: Share = 0.0
    recovery: Recovery | None = None
    activation_ratio: Share = 0.0
    """The mean power, as a share of the capacity. It prices the wear."""
    capacity_price: SeriesField | None = None
    up_price: SeriesField | None = None
    down_price: SeriesField | None = None

    @model_validator(mode="after")
    def _has_one_response(self) -> Self:
        if len([given for given in (self.curve, self.trigger, self.stream) if given is not None]) != 1:
            raise key_error("curve", "a product needs exactly one of: curve, trigger, stream")
        if (self.upper is None) != (self.lower is None) or (self.upper and not self.curve):
            raise key_error("upper", "goes together with `lower` and `curve`; give all three")
        if self.curve and not any(share for _, share in self.curve):
            raise key_error("curve", "asks for nothing at any frequency; give it a share other than 0")
        if self.symmetric and (self.up_price or self.down_price):
            raise key_error("capacity_price", "is the one price of a symmetric product; remove the others")
        return self

    def products(self, name: str) -> dict[str, tuple[Direction, ...]]:
        """The capacity products and their directions: a symmetric product whole, and any other by direction."""
        if self.symmetric:
            return {name: tuple(Direction)}
        directions = [Direction.UP] if self.trigger else list(Direction)
        if self.curve:  # a curve's shares are positive for up, where `sign` is negative
            directions = [side for side in Direction if any(share * side.sign < 0 for _, share in self.curve)]
        return {name if len(directions) == 1 else f"{name}-{direction.value}": (direction,) for direction in directions}

    def price(self, directions: tuple[Direction, ...]) -> SeriesSpec | None:
        """The expected price of the capacity product that has these directions."""
        return (self.up_price if directions == (Direction.UP,) else self.down_price) or self.capacity_price


@cache
def shipped() -> dict[str, dict[str, Any]]:
    """The tables of the products that come with Gridkeel, by name."""
    return tomllib.loads((files("controller.site") / "products.toml").read_text())


def with_shipped(tables: Any) -> Any:
    """Adds the shipped products. A table changes the one of its name, or the one that it is `like`."""
    if not isinstance(tables, dict):
        return tables
    merged: dict[str, Any] = dict(shipped())
    for name, table in tables.items():
        if name == "mfrr":
            raise key_error(name, "has its own table; write [reserves.mfrr]")
        if isinstance(table, dict):
            like: Any = table.get("like", name)
            if "like" in table and not (isinstance(like, str) and like in shipped()):
                raise key_error(f"{name}.like", f"is not a shipped product; {suggest(str(like), shipped())}")
            base = shipped().get(like, {})
            table = {key: value for key, value in table.items() if key != "like"}
            nested = {k: base[k] | v for k, v in table.items() if isinstance(v, dict) and isinstance(base.get(k), dict)}
            table = base | table | nested
        merged[name] = table
    return merged
