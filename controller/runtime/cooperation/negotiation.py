"""Where a group of gateways stands on one day. It follows from the messages to the whole group, and nothing else.

The broker hands those to every gateway in the same order, the sender included. A gateway whose
wait times out decides nothing: it says so, and the first such message counts for all. So no two
gateways can differ on who takes part, or on whether and what they agreed.
"""

import hashlib
import json
from collections.abc import Iterable
from datetime import date
from typing import Literal

import numpy as np

from controller.community.cooperation.epos import Round
from controller.community.cooperation.tree import agents_by_place
from controller.domain.clock import SLOT_S
from controller.wire.cooperation import Here, Message, Start, Stop, Total


class Negotiation:
    """The state that all gateways share: the phase, who takes part, and the latest total."""

    def __init__(self, day: date, peers: Iterable[str], begins_s: float, span_s: tuple[float, float]) -> None:
        self.day, self.begins_s = day, begins_s
        self.members = sorted(set(peers))
        self.steps = round((span_s[1] - span_s[0]) / SLOT_S)
        in_common = json.dumps([self.members, *map(round, (begins_s, *span_s))])
        self.setup = hashlib.sha256(in_common.encode()).hexdigest()[:16]
        """A fingerprint of the settings that all gateways must have in common."""
        self.phase: Literal["calling", "learning", "agreed", "stopped"] = "calling"
        self.attempt = 1
        self.caller = ""
        """The gateway whose `Start` began this attempt."""
        self.present: set[str] = set()
        self.known = Round(np.zeros(self.steps), iteration=0)

    @property
    def seats(self) -> list[str]:
        """The gateway in each place of the present tree."""
        return [self.members[agent] for agent in agents_by_place(len(self.members), self.known.shuffles)]

    def concerns(self, sender: str, message: Message) -> bool:
        is_open = self.phase in ("calling", "learning")
        return is_open and sender in self.members and (message.day, message.setup) == (self.day, self.setup)

    def take(self, sender: str, message: Message) -> bool:
        """Returns whether the state has moved on. What is stale, repeated or out of turn changes nothing."""
        is_current = message.attempt == self.attempt
        match message, self.phase:
            case Here(), "calling" if is_current:
                self.present.add(sender)
                return False
            case Here(), "learning" if message.attempt == self.attempt + 1:
                self.phase, self.attempt, self.present = "calling", message.attempt, {sender}
            case Start(members=members), "calling" if is_current and {sender} <= set(members) <= set(self.members):
                self.phase, self.caller, self.members = "learning", sender, sorted(set(members))
                self.known = Round(np.zeros(self.steps), iteration=0)
            case Total() as total, "learning" if is_current and self._is_due(sender, total):
                self._take_total(total)
            case Stop(), _ if is_current:
                self.phase = "stopped"
            case _:
                return False
        return True

    def _is_due(self, sender: str, total: Total) -> bool:
        expected = self.seats[0], self.caller, self.known.iteration, self.steps
        return (sender, total.caller, total.iteration, len(total.power_kw)) == expected

    def _take_total(self, total: Total) -> None:
        self.known = self.known.after(np.array(total.power_kw), has_gained=total.outcome == "gained")
        if total.outcome == "agreed":
            self.phase = "agreed"
