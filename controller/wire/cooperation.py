"""What gateways say to each other, and on which topics. docs/owners/community.md is the reference.

No message names its sender. The topic does, and so a broker's access rules can vouch for it.
"""

from datetime import date, datetime, timedelta
from typing import Annotated, Literal

from pydantic import Field, TypeAdapter, ValidationError

from controller.domain.clock import SLOT_S
from controller.site.cooperation import MAX_PEERS
from controller.wire.inbound import StrictMessage
from controller.wire.limits import MAX_BYTES
from controller.wire.outbound import Document, Number

RESULT = "cooperation"
Count = Annotated[int, Field(ge=0, le=1_000_000)]
Powers = Annotated[list[Annotated[float, Field(ge=-1e9, le=1e9)]], Field(max_length=104)]  # a day of up to 26 hours


class _Message(StrictMessage, defer_build=True):
    day: date
    setup: str
    """A digest of what the gateways' site files must have in common."""
    attempt: Count


class Here(_Message):
    """A gateway's answer to a roll call. The first one for an attempt is the call itself."""

    kind: Literal["here"] = "here"


class Start(_Message):
    """Ends the roll call, and names the gateways that take part in the attempt."""

    kind: Literal["start"] = "start"
    members: Annotated[list[str], Field(min_length=1, max_length=MAX_PEERS + 1)]


class Stop(_Message):
    """Ends an attempt whose time has run out."""

    kind: Literal["stop"] = "stop"


class _Step(_Message):
    caller: str
    """The gateway whose `Start` it follows."""
    iteration: Count


class Change(_Step):
    """A subtree's proposed change of power and cost, sent to its parent. In iteration 0 it is the subtree's sum."""

    kind: Literal["change"] = "change"
    power_kw: Powers
    cost: Annotated[float, Field(ge=-1e30, le=1e30)]


class Verdict(_Step):
    """A parent's answer to its child: whether the child's change is accepted."""

    kind: Literal["verdict"] = "verdict"
    accepted: bool


class Total(_Step):
    """The group's total power after an iteration, sent to every gateway."""

    kind: Literal["total"] = "total"
    power_kw: Powers
    outcome: Literal["gained", "stalled", "agreed"]


Message = Here | Start | Stop | Change | Verdict | Total


class Result(Document):
    """The outcome of cooperative scheduling for one day: the agreed plan, or why the site was left out."""

    day: date
    status: Literal["agreed", "left_out"]
    reason: str | None = None
    members: list[str] | None = None
    iterations: int | None = None
    start: datetime | None = None
    total_kw: list[Number] | None = None
    plan: int | None = None
    plan_kw: list[Number] | None = None
    local_cost: Number | None = None
    unmoved: list[datetime] | None = None
    """Slots that were frozen already, and keep the baseline that they had."""

    @property
    def frozen_s(self) -> list[int]:
        """The starts of the slots whose baseline was frozen to the agreed plan."""
        if self.start is None or self.plan_kw is None:
            return []
        starts = (self.start + timedelta(seconds=SLOT_S * step) for step in range(len(self.plan_kw)))
        return [round(start.timestamp()) for start in starts if start not in (self.unmoved or ())]


class Topics:
    """The MQTT topics of one gateway in its group, and the reading of what arrives on them."""

    def __init__(self, site_id: str, group: str) -> None:
        self._site_id, self._stem = site_id, f"cooperation/{group}"
        self._reader = TypeAdapter[Message](Annotated[Message, Field(discriminator="kind")])
        self.subscriptions = [f"gridkeel/+/{self.to(None)}", f"gridkeel/+/{self.to(site_id)}"]

    def to(self, peer: str | None) -> str:
        """The topic for a peer, below the sender's own prefix. None is the whole group."""
        return f"{self._stem}/all" if peer is None else f"{self._stem}/to/{peer}"

    def read(self, topic: str, payload: bytes) -> tuple[str, Message] | None:
        """The sender and its message, or None for another topic. Raises ValueError."""
        sender = self._site_id
        if topic.startswith("gridkeel/"):  # the connection has taken off the site's own prefix
            sender, _, topic = topic.removeprefix("gridkeel/").partition("/")
        if topic not in (self.to(None), self.to(self._site_id)):
            return None
        if len(payload) > MAX_BYTES:
            raise ValueError(f"it is longer than {MAX_BYTES} bytes")
        try:
            message = self._reader.validate_json(payload)
        except ValidationError as error:
            raise ValueError(error.errors()[0]["msg"][:200]) from None
        is_for_one_peer = isinstance(message, Change | Verdict)
        if topic != self.to(self._site_id if is_for_one_peer else None):
            raise ValueError(f"a {message.kind} does not belong on this topic")
        return sender, message
