"""A TSO for the tests: its own examples with other times and quantities, and its schemas."""

import asyncio
from contextlib import asynccontextmanager
from copy import deepcopy
from datetime import timedelta
from functools import cache

from lxml import etree

from controller.domain.clock import Clock
from controller.engine.engine import Engine
from controller.markets.reserves.acceptance import answer_by_rules, granted
from controller.markets.reserves.claims import claims_before
from controller.runtime.mqtt.cim_exchange import CimExchange
from tests.kit import NOON, T0, battery, shared, site

CIM = {"party": "9999909919920", "resource": "NOKG90901"}
SCHEDULED, DIRECT = (f"SN_Activation_MarketDocument_{kind}_Request.xml" for kind in ("Scheduled", "Direct"))
_SCHEMAS = {
    "Activation_MarketDocument": "iec62325-451-7-activationdocument_v6_2.xsd",
    "Acknowledgement_MarketDocument": "iec62325-451-1-acknowledgement_v8_1.xsd",
    "ReserveBid_MarketDocument": "iec62325-451-7-reservebiddocument_v7_4.xsd",
}


def example(name):
    return shared(f"data/cim/{name}").read_bytes()


@cache
def _schema(root):
    return etree.XMLSchema(etree.parse(shared(f"data/cim/xsd/{_SCHEMAS[root]}")))


def valid(payload):
    root = etree.fromstring(payload)
    _schema(etree.QName(root).localname).assertValid(root)
    return root


def found(root, path):
    return root.findall("/".join("{*}" + step for step in path.split("/")))


def texts(root, path):
    return [element.text for element in found(root, path)]


def statuses(response):
    return texts(response, "TimeSeries/marketObjectStatus.status")


def series(mw=0.002, start=10, end=25, *, id="bid", resource=CIM["resource"], flow="A01"):
    """Times are minutes after noon."""
    start, end = (f"{NOON + timedelta(minutes=minutes):%Y-%m-%dT%H:%MZ}" for minutes in (start, end))
    return {
        "mRID": id,
        "registeredResource.mRID": resource,
        "flowDirection.direction": flow,
        "Period/timeInterval/start": start,
        "Period/timeInterval/end": end,
        "Period/Point/quantity": str(mw),
    }


def activation(*every_series, revision=1, order="order", of=SCHEDULED):
    root = etree.fromstring(example(of), etree.XMLParser(remove_comments=True))
    found(root, "order_MarketDocument.mRID")[0].text = order
    found(root, "order_MarketDocument.revisionNumber")[0].text = str(revision)
    for pattern in found(root, "TimeSeries"):
        root.remove(pattern)
    for changes in every_series:
        root.append(copy := deepcopy(pattern))
        for path, text in changes.items():
            found(copy, path)[0].text = text
    return etree.tostring(root)


class HandClock(Clock):
    def __init__(self):
        self.now_s, self.due_s, self.is_waiting, self._event = T0, float("inf"), asyncio.Event(), None

    def now(self):
        return self.now_s

    async def wait(self, event, timeout_s):
        self.due_s, self._event = self.now_s + timeout_s, event
        self.is_waiting.set()
        await event.wait()

    async def settle(self):
        self.is_waiting.clear()
        self._event.set()
        await self.is_waiting.wait()


class Bench:
    """The exchange and the real desk, before devices that can move 5 kW."""

    def __init__(self, cim, **mfrr):
        self.site = site({"b": battery()}, mfrr={"ramp_s": 600, "cim": cim, **mfrr})
        self.clock, self.sent, self.position = HandClock(), [], Engine(self.site).position
        self.position.baseline.covers = lambda request, now_s: request.last_s < now_s + 86400
        self.is_subscribed = True

    def send(self, topic, payload, *, is_stale=None):
        self.sent.append(payload)
        self.is_stale = is_stale

    @asynccontextmanager
    async def running(self):
        self.exchange = CimExchange(self.site, self.clock, lambda: self.position.book, self.decide, self)
        self.clock.is_waiting.clear()
        async with asyncio.timeout(60), asyncio.TaskGroup() as tasks:
            task = tasks.create_task(self.exchange.run())
            await self.clock.is_waiting.wait()
            yield self
            task.cancel()

    async def decide(self, request):
        position, now_s = self.position, self.clock.now()
        if earlier := position.book.answered_before(request, now_s):
            return earlier
        taken_kw = sum(order.power_kw for order in claims_before(position, request, now_s))
        position.enter(answer := answer_by_rules(position, request, now_s) or granted(request, now_s, 5 - taken_kw))
        return answer

    async def tell(self, payload):
        """What comes back, each document checked against its schema."""
        self.sent.clear()
        await self.exchange.take("cim/in", payload)
        await self.clock.settle()
        return [valid(document) for document in self.sent]

    async def order(self, *every_series, **keys):
        acknowledgement, response = await self.tell(activation(*every_series, **keys))
        assert texts(acknowledgement, "Reason/code") == ["A01"]
        return response

    async def up_kw(self, *minutes):
        """The target at each of these times, to which the clock moves."""
        targets = []
        for at_s in (T0 + 60 * minute for minute in minutes):
            while self.clock.due_s <= at_s:
                self.clock.now_s = self.clock.due_s
                await self.clock.settle()
            self.clock.now_s = at_s
            targets.append(-self.position.ordered_kw(at_s))
        return targets


def bench(cim=CIM, **mfrr):
    return Bench(cim, **mfrr).running()
