"""The two answers to a document: its acknowledgement, and the response to an order."""

from collections.abc import Sequence
from dataclasses import dataclass
from uuid import uuid4

from controller.wire.cim.fields import MFRR, PROVIDER, TEXT_LENGTH, URN, second_text
from controller.wire.cim.markup import Coded, Field, write
from controller.wire.cim.reading import (
    ACKNOWLEDGEMENT,
    ACTIVATION,
    ActivationDocument,
    ActivationSeries,
    Header,
    SeriesPeriod,
)

WRONG_RECEIVER, UNIT_UNAVAILABLE, OTHER = "A53", "B59", "999"
_ACCEPTED, _REJECTED = "A01", "A02"
_ACTIVATED, _UNAVAILABLE = "A07", "A11"
_RESPONSE = "A41"


@dataclass(frozen=True, slots=True)
class Reason:
    """A `Reason` element: why a document or a series is accepted or refused."""

    code: str
    text: str

    def fields(self) -> list[Field]:
        return [("code", self.code), ("text", self.text[:TEXT_LENGTH])]


def acknowledgement(header: Header, sender: Coded, receiver: Coded, refusal: Reason | None, now_s: float) -> bytes:
    """The document that confirms receipt of another, or refuses it whole."""
    reasons = [Reason(_ACCEPTED, "Message fully accepted")]
    if refusal:
        reasons = [Reason(_REJECTED, f"Message fully rejected: {refusal.text}")]
        if refusal.code != OTHER:
            reasons.append(refusal)
    sender_role = header.receiver_role if sender == header.receiver else None
    fields: list[Field] = [
        ("mRID", str(uuid4())),
        ("createdDateTime", second_text(now_s)),
        ("sender_MarketParticipant.mRID", sender),
        ("sender_MarketParticipant.marketRole.type", sender_role or PROVIDER),
        ("receiver_MarketParticipant.mRID", receiver),
        ("receiver_MarketParticipant.marketRole.type", header.sender_role),
        ("received_MarketDocument.mRID", header.id),
        ("received_MarketDocument.revisionNumber", header.revision),
        ("received_MarketDocument.type", header.type),
        ("received_MarketDocument.process.processType", header.process),
        ("received_MarketDocument.createdDateTime", second_text(header.created_s) if header.created_s else None),
        *(("Reason", reason.fields()) for reason in reasons),
    ]
    return write(ACKNOWLEDGEMENT, URN + "451-1:acknowledgementdocument:8:1", fields)


def response(
    order: ActivationDocument, answers: Sequence[tuple[ActivationSeries, Reason | None]], now_s: float
) -> bytes:
    """The answer to an activation order. A series with a reason is unavailable, and one without is activated."""
    header = order.header
    fields: list[Field] = [
        ("mRID", str(uuid4())),
        ("revisionNumber", "1"),
        ("type", _RESPONSE),
        ("process.processType", MFRR),
        ("sender_MarketParticipant.mRID", header.receiver),
        ("sender_MarketParticipant.marketRole.type", header.receiver_role),
        ("receiver_MarketParticipant.mRID", header.sender),
        ("receiver_MarketParticipant.marketRole.type", header.sender_role),
        ("createdDateTime", second_text(now_s)),
        ("activation_Time_Period.timeInterval", order.span.fields()),
        ("domain.mRID", order.area),
        ("subject_MarketParticipant.mRID", order.subject),
        ("subject_MarketParticipant.marketRole.type", order.subject_role),
        ("order_MarketDocument.mRID", order.order_id),
        ("order_MarketDocument.revisionNumber", str(order.order_revision)),
        *(("TimeSeries", _series(series, reason)) for series, reason in answers),
    ]
    return write(ACTIVATION, URN + "451-7:activationdocument:6:2", fields)


def _series(series: ActivationSeries, reason: Reason | None) -> list[Field]:
    return [
        ("mRID", series.id),
        ("resourceProvider_MarketParticipant.mRID", series.provider),
        ("businessType", series.business_type),
        ("acquiring_Domain.mRID", series.acquiring_area),
        ("connecting_Domain.mRID", series.connecting_area),
        ("measurement_Unit.name", series.unit),
        ("flowDirection.direction", series.flow),
        ("marketObjectStatus.status", _UNAVAILABLE if reason else _ACTIVATED),
        ("registeredResource.mRID", series.resource),
        *(("Period", _period(period)) for period in series.periods),
        ("Reason", reason.fields() if reason else None),
    ]


def _period(period: SeriesPeriod) -> list[Field]:
    return [
        ("timeInterval", period.span.fields()),
        ("resolution", period.resolution),
        *(("Point", [("position", position), ("quantity", quantity)]) for position, quantity in period.points),
    ]
