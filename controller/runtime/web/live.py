"""What the dashboard shows of the running daemon. It reuses what was published, so that looking costs little."""

import json
import time

from controller.assets.catalogue import of_kind
from controller.assets.ev.asset import Charger
from controller.domain.clock import DAY_S, Clock, to_datetime
from controller.engine.engine import Engine
from controller.runtime.mqtt.connection import BrokerConnection
from controller.runtime.owner import OwnerRequests
from controller.runtime.web.access import Refusal
from controller.runtime.web.cache import Body, CachedBody
from controller.runtime.web.documents import CarEntry, CommitmentEntry, DeviceEntry, NowDocument, SiteDocument
from controller.runtime.web.trace import LiveTrace
from controller.site.model import Site

_MAX_COMMITMENTS = 50
_ON_THE_LOOP = {"pause_s": 0.5, "duty": 0.01}  # for documents that are built on the event loop


class LiveDocuments:
    """The documents `site`, `now`, `activation`, `plan` and `offer`, each built only when it is asked for."""

    def __init__(self, engine: Engine, clock: Clock, connection: BrokerConnection, owner: OwnerRequests) -> None:
        self._engine, self._clock, self._connection, self._owner = engine, clock, connection, owner
        connection.on_publish = self._on_publish
        self._trace = LiveTrace(engine)
        self._published = {"status": b'{"state":"starting"}', "telemetry": b"null", "plan": b"", "offer": b""}
        self._planned = engine.plan
        self.order_events = 0
        """A count of answers and reports, each of which changes the day's figures."""
        self.documents = {
            "site": CachedBody(lambda: Body.of(_site_document(engine.site).to_json())),
            "now": CachedBody(self._now, time.monotonic, **_ON_THE_LOOP),
            "activation": CachedBody(lambda: Body.of(self._trace.to_json()), time.monotonic, **_ON_THE_LOOP),
            "plan": CachedBody(self._plan, lambda: self._published["plan"], pause_s=1.0, duty=0.1),
            "offer": CachedBody(lambda: Body.of(self._latest("offer")), lambda: self._published["offer"], pause_s=1.0),
        }

    def _on_publish(self, topic: str, payload: bytes) -> None:
        """Everything that the daemon publishes. It runs in the control loop, so it only takes note."""
        if topic in self._published:
            self._published[topic] = payload
        if topic == "plan":
            self._planned = self._engine.plan
        elif topic == "telemetry":
            self._trace.sample(self._clock.now())
        elif topic in ("order/response", "award/response", "delivery"):
            self.order_events += 1

    def _latest(self, topic: str) -> bytes:
        if not self._published[topic]:
            raise Refusal(404, f"there is no {topic} yet")
        return self._published[topic]

    async def _plan(self) -> Body:
        document, plan = self._latest("plan"), self._planned
        assert plan is not None
        position = self._engine.position
        held_kw = {direction.value: kw for direction, kw in plan.held_kw.items()}
        held_kw |= position.frequency_capacity_kw(plan.edges_s, holds_offers=position.rules.is_binding)
        held = json.dumps({name: kw.round(3).tolist() for name, kw in held_kw.items()}).encode()
        return await Body.of(b'{"held_kw":', held, b",", document[1:])  # one more key before the plan's own

    async def _now(self) -> Body:
        now_s = self._clock.now()
        until_s = self._owner.paused_until_s
        document = NowDocument(
            time=to_datetime(round(now_s)),
            broker_connected=self._connection.is_subscribed,
            paused_until=to_datetime(round(until_s)) if until_s else None,
            boosts={name: to_datetime(round(end_s)) for name, end_s in self._owner.boosts.items()},
            cars=_cars(self._engine, now_s),
            commitments=_commitments(self._engine, now_s),
        )
        status, telemetry = self._published["status"], self._published["telemetry"]
        return await Body.of(b'{"status":', status, b',"telemetry":', telemetry, b",", document.to_json()[1:])


def _site_document(site: Site) -> SiteDocument:
    return SiteDocument(
        id=site.site.id,
        timezone=site.site.timezone.key,
        currency=site.site.currency,
        tolerance=site.mfrr.tolerance,
        devices={
            name: DeviceEntry(
                kind=spec.kind, label=spec.label, member=spec.member, capacity_kwh=getattr(spec, "capacity_kwh", None)
            )
            for name, spec in site.devices.items()
        },
        members={name: member.name or name for name, member in site.members.items()},
    )


def _cars(engine: Engine, now_s: float) -> dict[str, CarEntry]:
    cars = {}
    for name, asset in of_kind(engine.assets, Charger).items():
        state = asset.state_in(engine.tracker.last_known, now_s)
        booked = state.car.one_off.session if state.car.one_off else None
        if booked and booked.leave_s <= now_s:
            booked = None
        session = state.session or booked or next(iter(asset.schedule.coming(state, now_s, now_s + DAY_S)), None)
        if session:
            cars[name] = CarEntry(
                arrive=to_datetime(round(session.arrive_s)),
                leave=to_datetime(round(session.leave_s)),
                energy_kwh=session.energy_kwh,
                target_soc=session.target_soc,
                one_off=booked is not None,
            )
    return cars


def _commitments(engine: Engine, now_s: float) -> list[CommitmentEntry]:
    book = engine.book
    standing = [*book.in_force("order", now_s), *book.running("award", now_s)]
    return [
        CommitmentEntry(
            kind=c.request.kind,
            id=c.request.id,
            product=c.request.product,
            direction=None if c.request.is_symmetric else c.request.direction,
            power_kw=c.power_kw,
            start=to_datetime(c.request.start_s),
            end=to_datetime(c.request.end_s),
            running=c.request.first_s <= now_s,
        )
        for c in sorted(standing, key=lambda c: c.request.start_s)[:_MAX_COMMITMENTS]
    ]
