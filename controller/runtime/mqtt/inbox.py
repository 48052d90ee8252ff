"""Every incoming message passes here: it finds its route, is held to that route's limits, and waits its turn.

Each route has a queue and a task of its own, so that an order never waits for the solver or for another topic.
The route also says when the broker may forget a message. Until then it sends it again after a lost connection.
"""

import asyncio
import math
import re
from collections import deque
from collections.abc import Awaitable, Callable, Iterable
from dataclasses import dataclass, field
from typing import Literal, NamedTuple, Protocol

import structlog

from controller.domain.clock import Clock
from controller.domain.rate_limit import Allowance, Rate
from controller.runtime.pacing import yield_to_orders
from controller.wire.limits import MAX_BYTES, excess

log = structlog.get_logger()

REFUSALS = Rate(500)
_WARNINGS = Rate(1, 60.0)
_FLOOD_PAUSE_S = 0.1
_LONGEST_TOPIC = 400  # answers repeat it, and MQTT bounds their topics too
_WAITING_BYTES, _LOW_PRIORITY_BYTES = 20_000_000, 5_000_000
_HEAD_BYTES = 8192  # of a refused message: enough to tell whom to answer


class Receipt(NamedTuple):
    """The two ways to acknowledge one message to the broker."""

    at_once: Callable[[], object] = lambda: None
    after_answers: Callable[[], object] = lambda: None
    """Once all that was sent before this call has reached the broker."""


NO_RECEIPT = Receipt()
Receiver = Callable[[str, bytes, Receipt], None]


class Spool(Protocol):
    """Keeps messages on disk until they are answered."""

    def keep(self, topic: str, payload: bytes, receipt: Receipt) -> Callable[[], None]:
        """Acknowledges the message once it is saved. Returns what to call when it has been answered."""

    def after_saving(self, acknowledge: Callable[[], object]) -> None:
        """Calls it at once, unless earlier writes still wait for the disk."""


@dataclass(frozen=True, slots=True)
class Route:
    """How one topic's messages are handled, limited and acknowledged."""

    topic: str
    """A filter, in which `+` is any one level."""
    take: Callable[[str, bytes], Awaitable[bool | None] | None]
    """True means that a promise has changed, so the broker must keep the message until that is on disk."""
    refuse: Callable[[str, bytes, str], None] | None
    """Tells the sender why a message is past a limit. None where the topic has no answers."""
    rate: Rate
    max_bytes: int = MAX_BYTES
    max_waiting: int = 1000
    is_low_priority: Callable[[str, bytes], bool] | None = None
    """A quick check for what would change nothing. That goes last, and counts with the refusals, not the rate."""
    needs_plan: bool = True
    takes_empty: bool = False
    """Otherwise an empty message only clears a retained one."""
    when_idle: Callable[[], Awaitable[None]] | None = None
    is_absolute: bool = False
    """Whether `topic` lies outside the site's prefix. Whoever makes such a route also subscribes to it."""
    also: tuple[str, ...] = ()
    """More filters, whose messages must stay in order with those of `topic`."""
    ack: Literal["never", "arrived", "answered", "spooled"] = "arrived"
    """`never` is QoS 0, for a stream: the broker keeps none of it for later. `spooled` is for what waits for the
    solver, since a broker sends only so many unacknowledged messages, and orders would wait behind them."""


@dataclass(frozen=True, slots=True)
class _Message:
    topic: str
    payload: bytes
    refusal: str | None = None
    when_answered: list[Callable[[], object]] = field(default_factory=list)


class _Queue:
    """Bounded in rate, in length and in bytes."""

    def __init__(self, rate: Rate, max_count: int, max_bytes: int) -> None:
        self._rate, self._max_count, self._free_bytes = rate, max_count, max_bytes
        self._allowance = Allowance(rate)
        self.waiting: deque[_Message] = deque()

    def put(self, message: _Message, monotonic_s: float) -> str | None:
        """Returns why not."""
        if len(self.waiting) >= self._max_count or len(message.payload) > self._free_bytes:
            return f"{len(self.waiting)} messages are waiting already; try again later"
        if not self._allowance.spend(monotonic_s):
            return f"this topic takes {self._rate.count} messages in {self._rate.period_s:g} s; try again later"
        self.waiting.append(message)
        self._free_bytes -= len(message.payload)
        return None

    def pop(self) -> _Message:
        message = self.waiting.popleft()
        self._free_bytes += len(message.payload)
        return message


class _RouteWorker:
    """One route's two queues, and the task that serves them."""

    def __init__(self, route: Route, clock: Clock, spool: Spool | None) -> None:
        self.route, self._clock, self._spool = route, clock, spool
        self._unanswered: dict[bytes, _Message] = {}
        """Those whose acknowledgement waits for their answer, by payload."""
        self._normal = _Queue(route.rate, route.max_waiting, _WAITING_BYTES)
        self._low_priority = _Queue(REFUSALS, REFUSALS.count, _LOW_PRIORITY_BYTES)
        self._has_messages, self._has_normal = asyncio.Event(), asyncio.Event()
        self._warnings = Allowance(_WARNINGS)
        self._dropped = 0
        self._is_flooded = False
        filters = (re.escape(topic).replace(r"\+", "[^/]*") for topic in (route.topic, *route.also))
        self.matches = re.compile("|".join(filters)).fullmatch

    def admit(self, topic: str, payload: bytes, receipt: Receipt) -> None:
        route, monotonic_s = self.route, self._clock.monotonic()
        message = _Message(topic, payload)
        refusal = excess(payload, route.max_bytes)
        if refusal is None and not (route.is_low_priority and route.is_low_priority(topic, payload)):
            refusal = self._normal.put(message, monotonic_s)
            if refusal is None:
                self._acknowledge(message, receipt)
                self._has_messages.set()
                self._has_normal.set()
                return
        if original := self._unanswered.get(payload):
            # After a lost connection, this copy is all that the broker has of a message that is not saved yet.
            original.when_answered.append(receipt.after_answers)
        else:
            receipt.at_once()
        if refusal:
            message = _Message(topic, payload[:_HEAD_BYTES], refusal)
        if (route.refuse or not refusal) and self._low_priority.put(message, monotonic_s) is None:
            self._has_messages.set()
            return
        self._dropped += 1
        self._is_flooded = True
        if self._warnings.spend(monotonic_s):
            reason = refusal or "too many have come that are unreadable, over or repeated"
            log.warning("message_dropped", topic=topic, reason=reason, since_start=self._dropped)

    def _acknowledge(self, message: _Message, receipt: Receipt) -> None:
        if self.route.ack == "spooled" and self._spool:
            message.when_answered.append(self._spool.keep(message.topic, message.payload, receipt))
        elif self.route.ack in ("answered", "spooled"):
            message.when_answered.append(receipt.after_answers)
            self._unanswered[message.payload] = message
        else:
            receipt.at_once()

    async def serve(self, has_plan: asyncio.Event, is_sending: Callable[[], bool]) -> None:
        if self.route.needs_plan:
            await has_plan.wait()
        while True:
            await self._clock.wait(self._has_messages, math.inf)
            while self._normal.waiting or self._low_priority.waiting:
                if self._normal.waiting:
                    await self._hand_over(self._normal.pop())
                    await asyncio.sleep(0)
                else:
                    await self._take_low_priority(is_sending())
            self._has_messages.clear()
            if self.route.when_idle:
                await self.route.when_idle()

    async def _take_low_priority(self, is_sending: bool) -> None:
        if not is_sending:  # or refusals would pile up ahead of an answer that matters
            await self._hand_over(self._low_priority.pop())
        if self._is_flooded and not self._normal.waiting:  # reading the flood is work enough
            self._is_flooded = False
            self._has_normal.clear()
            await Clock().wait(self._has_normal, _FLOOD_PAUSE_S)  # real time, like the work that it spares
        else:
            await yield_to_orders()

    async def _hand_over(self, message: _Message) -> None:
        has_changed = None
        if message.refusal and self.route.refuse:
            self.route.refuse(message.topic, message.payload, message.refusal)
        elif (taking := self.route.take(message.topic, message.payload)) is not None:
            has_changed = await taking
        if self._unanswered.get(message.payload) is message:
            del self._unanswered[message.payload]
        for call in message.when_answered:
            if has_changed and self._spool:
                self._spool.after_saving(call)
            else:
                call()


class Inbox:
    """Sorts incoming messages into their routes' queues, and serves each queue."""

    def __init__(self, clock: Clock, spool: Spool | None = None) -> None:
        self._clock, self._spool = clock, spool
        self._workers: list[_RouteWorker] = []

    def add(self, routes: Iterable[Route]) -> dict[str, int]:
        """Before `run`. Returns the filters to subscribe to below the site's prefix, with their QoS."""
        self._workers += (_RouteWorker(route, self._clock, self._spool) for route in routes)
        own = (worker.route for worker in self._workers if not worker.route.is_absolute)
        return {route.topic: 0 if route.ack == "never" else 1 for route in own}

    def receive(self, topic: str, payload: bytes, receipt: Receipt = NO_RECEIPT) -> None:
        worker = next((worker for worker in self._workers if worker.matches(topic)), None)
        if worker and len(topic) <= _LONGEST_TOPIC and (payload or worker.route.takes_empty):
            worker.admit(topic, payload, receipt)
        else:
            receipt.at_once()

    async def run(self, has_plan: asyncio.Event, is_sending: Callable[[], bool]) -> None:
        async with asyncio.TaskGroup() as tasks:
            for worker in self._workers:
                tasks.create_task(worker.serve(has_plan, is_sending))
