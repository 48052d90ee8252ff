"""A one-off visit, its cancellation, or a car's SOC, as JSON. docs/owners/cars.md is the reference."""

from collections.abc import Callable

import structlog
from pydantic import ValidationError

from controller.assets.catalogue import of_kind
from controller.assets.ev.asset import Charger
from controller.assets.ev.state import ChargeRequest, ChargerState
from controller.domain.clock import DAY_S, Clock, to_datetime, to_text
from controller.domain.rate_limit import Rate
from controller.engine.engine import Engine
from controller.runtime.mqtt.connection import BrokerConnection
from controller.runtime.mqtt.inbox import Route
from controller.wire.inbound import Malformed, read_object
from controller.wire.visits import VisitMessage, VisitResponse
from drivers.common.errors import InputError
from drivers.common.tomlfile import explain, suggest

log = structlog.get_logger()

_FURTHEST_DAYS = 31


class VisitHandler:
    """Takes what an owner says of a car, from MQTT or from the dashboard."""

    def __init__(
        self, engine: Engine, clock: Clock, connection: BrokerConnection, on_visit: Callable[[], None]
    ) -> None:
        self._engine, self._clock, self._connection, self._on_visit = engine, clock, connection, on_visit
        self.route = Route("ev/+/visit", self._answer, self._refuse, Rate(500), takes_empty=True)

    def take(self, device_id: str, payload: bytes) -> VisitResponse:
        response = take_visit(self._engine, device_id, payload, self._clock.now())
        if response.status == "accepted":
            self._on_visit()
        log.info(f"visit_{response.status}", topic=f"ev/{device_id}/visit", reason=response.reason)
        return response

    def _answer(self, topic: str, payload: bytes) -> None:
        self._connection.send(f"{topic}/response", self.take(topic.split("/")[1], payload).to_json())

    def _refuse(self, topic: str, _payload: bytes, reason: str) -> None:
        self._connection.send(f"{topic}/response", VisitResponse(status="rejected", reason=reason).to_json())


def take_visit(engine: Engine, device_id: str, payload: bytes, now_s: float) -> VisitResponse:
    """Enters the message in the charger's state. One that is rejected changes nothing."""
    chargers = of_kind(engine.assets, Charger)
    if (charger := chargers.get(device_id)) is None:
        hint = suggest(device_id, chargers) if chargers else "this site has none"
        return VisitResponse(status="rejected", reason=f"there is no such charger; {hint}")
    try:
        state = _amended(charger, charger.state_in(engine.tracker.last_known, now_s), _parse(payload), now_s)
    except InputError as error:
        return VisitResponse(status="rejected", reason=str(error))
    engine.amend_state(device_id, state)
    one_off = state.car.one_off
    leave = to_datetime(one_off.session.leave_s) if one_off else None
    return VisitResponse(status="accepted", leave=leave, soc=charger.schedule.soc(state))


def _parse(payload: bytes) -> VisitMessage:
    if not payload:  # which is also how a retained message is cleared
        return VisitMessage(cancel=True)
    if isinstance(data := read_object(payload), Malformed):
        raise InputError(data.reason)
    try:
        return VisitMessage.model_validate(data)
    except ValidationError as error:
        raise InputError("; ".join(explain(error, data))) from None


def _amended(charger: Charger, state: ChargerState, message: VisitMessage, now_s: float) -> ChargerState:
    schedule = charger.schedule
    if charger.spec.capacity_kwh is None and (message.soc is not None or message.target_soc is not None):
        raise InputError(f"an SOC needs the size of the car's battery; add devices.{charger.id}.capacity_kwh")
    if message.leave_s is None:
        state = schedule.without_request(state) if message.cancel else state
        return state if message.soc is None else schedule.with_soc(state, message.soc)
    request = ChargeRequest(message.arrive, message.leave_s, message.energy_kwh, message.target_soc)
    if request.leave_s <= now_s:
        raise InputError(f"the departure at {to_text(request.leave_s)} has passed")
    if request.leave_s > now_s + _FURTHEST_DAYS * DAY_S:
        raise InputError(f"the departure at {to_text(request.leave_s)} is more than {_FURTHEST_DAYS} days away")
    return schedule.with_request(state, request, message.soc, now_s)
