"""Documents from the TSO, as they are read."""

import re
from dataclasses import dataclass

from controller.wire.cim import fields, markup
from controller.wire.cim.fields import Form, TimeInterval, XmlNode, if_readable
from controller.wire.cim.markup import Coded, Unreadable

MAX_SERIES = 500
HEARTBEAT = "ACTIVATION_HEARTBEAT"
ACTIVATION, ACKNOWLEDGEMENT = "Activation_MarketDocument", "Acknowledgement_MarketDocument"
_NOTICES = ("BidAvailability_MarketDocument", "ReserveAllocationResult_MarketDocument")
_ANY_VERSION = re.escape(fields.URN) + "451-7:activationdocument:[0-9]+:[0-9]+"
_ANYTHING = Form("(?s).*", "text")
KW_PER_UNIT = {"MAW": 1000, "KWT": 1}


@dataclass(frozen=True, slots=True)
class Header:
    """As much of a document's identity as could be read."""

    name: str
    id: str | None
    revision: str | None
    type: str | None
    process: str | None
    created_s: float | None
    sender: Coded | None
    sender_role: str | None
    receiver: Coded | None
    receiver_role: str | None


@dataclass(frozen=True, slots=True)
class SeriesPeriod:
    """A `Period` of an activation: its time span and the quantities ordered in it."""

    span: TimeInterval
    resolution: str
    points: tuple[tuple[str, str], ...]
    """Position and quantity, as they were written."""


@dataclass(frozen=True, slots=True)
class ActivationSeries:
    """A `TimeSeries` of an activation: the order for one resource and direction."""

    id: str
    provider: Coded
    business_type: str
    acquiring_area: Coded
    connecting_area: Coded
    unit: str
    flow: str
    status: str
    resource: Coded | None
    periods: tuple[SeriesPeriod, ...]

    @property
    def is_heartbeat(self) -> bool:
        return HEARTBEAT in (self.id, self.resource and self.resource.id)


@dataclass(frozen=True, slots=True)
class ActivationDocument:
    """A TSO's activation order, with a series for each bid that it activates."""

    header: Header
    span: TimeInterval
    area: Coded | None
    subject: Coded | None
    subject_role: str | None
    order_id: str
    order_revision: int
    series: tuple[ActivationSeries, ...]


@dataclass(frozen=True, slots=True)
class Acknowledgement:
    """The TSO's acceptance or rejection of a document that the site sent."""

    document_id: str | None
    is_positive: bool
    reasons: tuple[str, ...]


@dataclass(frozen=True, slots=True)
class Notice:
    """A document that informs and asks for nothing."""

    header: Header


@dataclass(frozen=True, slots=True)
class Refused:
    """A document that cannot be read or is not served here, and why."""

    header: Header
    reason: str


def read(payload: bytes) -> ActivationDocument | Acknowledgement | Notice | Refused:
    """Parses and checks a document. A fault is returned as `Refused`, and never raised."""
    try:
        root = XmlNode(markup.parse(payload))
    except Unreadable as error:
        return Refused(salvaged_header(payload), str(error))
    header = _header(root)
    try:
        if root.name == ACKNOWLEDGEMENT:
            return _acknowledgement(root)
        if root.name in _NOTICES:
            return Notice(header)
        if root.name == ACTIVATION and re.fullmatch(_ANY_VERSION, root.namespace):
            return _activation(root, header)
    except Unreadable as error:
        return Refused(header, str(error))
    return Refused(header, f"{root.name[:60]} in the namespace {root.namespace[:100]!r} is not a document served here")


def salvaged_header(payload: bytes) -> Header:
    """The header of a document that is not parsed, from a search of its first bytes."""
    return _header(XmlNode(markup.salvage(payload)))


def _header(root: XmlNode) -> Header:
    return Header(
        name=root.name[:60],
        id=if_readable(lambda: root.text("mRID", fields.ID)),
        revision=if_readable(lambda: root.text("revisionNumber", fields.REVISION)),
        type=if_readable(lambda: root.text("type", fields.DOCUMENT_TYPE)),
        process=if_readable(lambda: root.text("process.processType", fields.PROCESS_TYPE)),
        created_s=if_readable(lambda: root.instant("createdDateTime", fields.TO_THE_SECOND)),
        sender=if_readable(lambda: root.coded("sender_MarketParticipant.mRID", fields.PARTY_LENGTH)),
        sender_role=if_readable(lambda: root.text("sender_MarketParticipant.marketRole.type", fields.ROLE)),
        receiver=if_readable(lambda: root.coded("receiver_MarketParticipant.mRID", fields.PARTY_LENGTH)),
        receiver_role=if_readable(lambda: root.text("receiver_MarketParticipant.marketRole.type", fields.ROLE)),
    )


def _activation(root: XmlNode, header: Header) -> ActivationDocument:
    document_id, revision = root.text("mRID", fields.ID), root.text("revisionNumber", fields.REVISION)
    # These fields are only checked here. The header has their values.
    root.text("type", Form("A39|A40", "A39 (scheduled) or A40 (direct)"))
    root.optional("process.processType", Form(fields.MFRR, "A47 (mFRR)"))
    for side in ("sender", "receiver"):
        root.coded(f"{side}_MarketParticipant.mRID", fields.PARTY_LENGTH)
        root.text(f"{side}_MarketParticipant.marketRole.type", fields.ROLE)
    return ActivationDocument(
        header=header,
        span=root.span("activation_Time_Period.timeInterval"),
        area=_coded_if_there(root, "domain.mRID", fields.AREA_LENGTH),
        subject=_coded_if_there(root, "subject_MarketParticipant.mRID", fields.PARTY_LENGTH),
        subject_role=root.optional("subject_MarketParticipant.marketRole.type", fields.ROLE),
        order_id=root.optional("order_MarketDocument.mRID", fields.ID) or document_id,
        order_revision=int(root.optional("order_MarketDocument.revisionNumber", fields.REVISION) or revision),
        series=tuple(map(_series, root.all("TimeSeries", MAX_SERIES))),
    )


def _series(node: XmlNode) -> ActivationSeries:
    return ActivationSeries(
        id=node.text("mRID", fields.ID),
        provider=node.coded("resourceProvider_MarketParticipant.mRID", fields.PARTY_LENGTH),
        business_type=node.text("businessType", fields.BUSINESS_TYPE),
        acquiring_area=node.coded("acquiring_Domain.mRID", fields.AREA_LENGTH),
        connecting_area=node.coded("connecting_Domain.mRID", fields.AREA_LENGTH),
        unit=node.text("measurement_Unit.name", Form("|".join(KW_PER_UNIT), "MAW or KWT")),
        flow=node.text("flowDirection.direction", Form("A0[1-4]", "A01 (up) or A02 (down)")),
        status=node.text("marketObjectStatus.status", Form("[A-Z][0-9]{2}", "a status, such as A10")),
        resource=_coded_if_there(node, "registeredResource.mRID", fields.ID_LENGTH),
        periods=tuple(map(_period, node.all("Period", 100))),
    )


def _period(node: XmlNode) -> SeriesPeriod:
    position = Form("[1-9][0-9]{0,5}", "a number from 1")
    points = [
        (point.text("position", position), point.text("quantity", fields.QUANTITY))
        for point in node.all("Point", 100) or [node.child("Point")]
    ]
    return SeriesPeriod(node.span("timeInterval"), node.text("resolution", fields.DURATION), tuple(points))


def _coded_if_there(node: XmlNode, name: str, length: int) -> Coded | None:
    return node.coded(name, length) if node.has(name) else None


def _acknowledgement(root: XmlNode) -> Acknowledgement:
    own = root.all("Reason", 100)
    of_series = [reason for series in root.all("Rejected_TimeSeries", 5000) for reason in series.all("Reason", 100)]
    texts = (f"{node.text('code', fields.ID)} {node.optional('text', _ANYTHING) or ''}" for node in own + of_series)
    reasons = [text[:200].strip() for text in texts]
    is_positive = any(reason.text("code", fields.ID) == "A01" for reason in own)  # "fully accepted"
    document_id = root.optional("received_MarketDocument.mRID", fields.ID)
    return Acknowledgement(document_id, is_positive, tuple(dict.fromkeys(reasons))[:5])
