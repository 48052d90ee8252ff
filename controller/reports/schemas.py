"""JSON Schemas of the site file and of every JSON message, generated from the models that read and write them."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

from pydantic import BaseModel, TypeAdapter, create_model

from controller.domain.commitments import MFRR
from controller.reports.settlement.documents import Amounts, SettlementDocument
from controller.site.model import Site
from controller.wire import cooperation, curves, outbound, owner
from controller.wire.home_assistant import Entity
from controller.wire.inbound import AwardMessage, Instant, OrderMessage, SetpointMessage
from controller.wire.schema_dialects import Inbound, Outbound, Toml
from controller.wire.visits import VisitMessage, VisitResponse


class SeriesInterval(BaseModel):
    """One value of a series, which holds from `start` until `end`."""

    start: Instant
    end: Instant
    value: float


class SeriesMessage(BaseModel):
    """The plainest form of a series. The topic also takes every format that a series file may have."""

    unit: str | None = None
    intervals: list[SeriesInterval]


class InstanceQuery(BaseModel):
    """Asks a running daemon to publish its `instance` again. It has no fields."""


def _settlement_summary() -> type[BaseModel]:
    """What is published: the members' amounts without their lines, and no common accounts."""
    fields: dict[str, Any] = {name: (f.annotation, f) for name, f in SettlementDocument.model_fields.items()}
    del fields["common"]
    fields["members"] = dict[str, Amounts], ...
    return create_model("SettlementSummary", **fields)


@dataclass(frozen=True, slots=True)
class Subject:
    """A file or message that has a schema: its direction, and the model that reads or writes it."""

    direction: Literal["file", "in", "out", "both"]
    topic: str | None
    """Below `gridkeel/<site id>/`."""
    model: Any
    rules: Mapping[str, Any] = field(default_factory=dict)
    """What the parser knows beyond the model's fields."""


def _request(*needs: Mapping[str, Any]) -> dict[str, Any]:
    """A cancellation need not repeat what it cancels."""
    is_cancelled = {"properties": {"power_kw": {"const": 0}}}
    return {"required": ["id", "power_kw"], "if": is_cancelled, "else": {"allOf": list(needs)}}


_IS_MFRR = {"properties": {"product": {"const": MFRR}}}
_HAS_TIMES = {"required": ["start", "end"]}
_HAS_DIRECTION = {"required": ["direction"], "properties": {"direction": {"enum": ["up", "down"]}}}
_NAMES_POINT = {"anyOf": [{"required": ["energy_kwh"]}, {"required": ["price_per_kwh"]}]}

SUBJECTS = {
    "site": Subject("file", None, Site),
    "order": Subject("in", "order", OrderMessage, _request(_HAS_TIMES, _HAS_DIRECTION, _IS_MFRR)),
    "order-response": Subject("out", "order/response", outbound.Response),
    "award": Subject("in", "award", AwardMessage, _request(_HAS_TIMES, {"if": _IS_MFRR, "then": _HAS_DIRECTION})),
    "award-response": Subject("out", "award/response", outbound.Response),
    "delivery": Subject("out", "delivery", outbound.DeliveryReport),
    "offer": Subject("out", "offer", outbound.OfferDocument),
    "availability": Subject("out", "availability", outbound.AvailabilityDocument),
    "baseline": Subject("out", "baseline", outbound.BaselineDocument),
    "plan": Subject("out", "plan", outbound.PlanDocument),
    "telemetry": Subject("out", "telemetry", outbound.Telemetry),
    "status": Subject("out", "status", outbound.StatusDocument),
    "instance": Subject("out", "instance", outbound.InstanceDocument),
    "instance-query": Subject("in", "instance/query", InstanceQuery),
    "series": Subject("in", "series/+", SeriesMessage),
    "series-response": Subject("out", "series/+/response", outbound.SeriesResponse),
    "visit": Subject("in", "ev/+/visit", VisitMessage),
    "visit-response": Subject("out", "ev/+/visit/response", VisitResponse),
    "setpoint": Subject("in", "setpoint/+", SetpointMessage),
    "setpoint-response": Subject("out", "setpoint/+/response", outbound.SeriesResponse),
    "bid-request": Subject("in", "bid/request", curves.BidRequest),
    "bid-response": Subject("out", "bid/response", curves.Offered | curves.Rejected),
    "bid-accept": Subject("in", "bid/accept", curves.BidAcceptance, _NAMES_POINT),
    "bid-accept-response": Subject("out", "bid/accept/response", curves.Accepted | curves.Rejected),
    "boost": Subject("in", owner.BOOST, owner.BoostMessage),
    "boost-response": Subject("out", f"{owner.BOOST}/response", owner.OwnerResponse),
    "pause": Subject("in", owner.PAUSE, owner.PauseMessage),
    "pause-response": Subject("out", f"{owner.PAUSE}/response", owner.OwnerResponse),
    "owner": Subject("out", owner.STATE, owner.OwnerDocument),
    "settlement": Subject("out", "settlement", _settlement_summary()),
    "cooperation": Subject("out", cooperation.RESULT, cooperation.Result),
    "cooperation-message": Subject("both", "cooperation/+/#", cooperation.Message),
    "discovery": Subject("out", None, Entity),
}


def schema_of(name: str) -> dict[str, Any]:
    subject = SUBJECTS[name]
    dialect = {"file": Toml, "in": Inbound}.get(subject.direction, Outbound)
    schema = TypeAdapter(subject.model).json_schema(schema_generator=dialect)
    if subject.topic:
        schema["$comment"] = f"MQTT topic: gridkeel/<site id>/{subject.topic}"
    return {"$schema": dialect.schema_dialect, **schema, **subject.rules, "title": f"Gridkeel {name}"}
