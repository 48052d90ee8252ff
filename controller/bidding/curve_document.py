"""A curve as JSON, for the command and for MQTT."""

from collections.abc import Sequence
from datetime import datetime

from controller.bidding.curve_terms import Curve, CurveRequest
from controller.clock import to_datetime
from controller.messaging.outbound import Document, Number
from controller.reserves.commitments import Direction
from controller.site.model import Site


class PointDocument(Document):
    direction: Direction
    price_per_kwh: Number
    energy_kwh: Number
    cost: Number
    member_gains: dict[str, Number] | None = None


class BaselineDocument(Document):
    start: datetime
    baseline_kw: Number


class CurveDocument(Document):
    start: datetime
    end: datetime
    tolerance_kwh: float
    currency: str
    curve: list[PointDocument]
    accuracy_kwh: Number
    baseline: list[BaselineDocument]
    seconds: Number
    warnings: list[str]


def curve_document(
    site: Site, request: CurveRequest, curve: Curve, warnings: Sequence[str], seconds: float
) -> CurveDocument:
    outlook = request.problem.outlook
    points = [
        PointDocument(
            direction=p.direction,
            price_per_kwh=p.price,
            energy_kwh=round(p.energy_kwh, 4),
            cost=round(p.cost, 5),
            member_gains={name: round(gain, 4) for name, gain in p.gains.items()} or None,
        )
        for p in curve.points
    ]
    slots = zip(outlook.edges_s.tolist(), curve.baseline_kw.round(4).tolist(), strict=False)
    return CurveDocument(
        start=to_datetime(request.start_s),
        end=to_datetime(request.end_s),
        tolerance_kwh=request.tolerance_kwh,
        currency=site.site.currency,
        curve=points,
        accuracy_kwh=round(curve.accuracy_kwh, 3),
        baseline=[BaselineDocument(start=to_datetime(start_s), baseline_kw=kw) for start_s, kw in slots],
        seconds=seconds,
        warnings=[*warnings, *outlook.warnings(), *curve.warnings],
    )
