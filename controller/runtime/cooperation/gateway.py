"""I-EPOS between gateways: one gateway's part in a day's negotiation. It does no I/O, and is told the time."""

from collections.abc import Callable
from typing import Any, Literal

import numpy as np

from controller.community.cooperation.epos import Agents, Plans, Proposals, subtree_sums
from controller.community.cooperation.tree import children_of, parent_of
from controller.domain.arrays import Array
from controller.runtime.cooperation.negotiation import Negotiation
from controller.site.cooperation import CooperationTable
from controller.wire.cooperation import Change, Here, Message, Start, Stop, Total, Verdict

_ROW = np.array([0])  # of this gateway in its `Agents`, which holds no other
_LAST_CALL = 3  # times `wait_s` before the limit, the root settles for what there is


class EposGateway:
    """Answers the roll call, proposes plans up the tree, and ends with an agreed plan or a reason why not."""

    def __init__(
        self, name: str, negotiation: Negotiation, rules: CooperationTable, send: Callable[[str | None, Message], None]
    ) -> None:
        """It receives from now on, and sends once it has joined. `send` takes None for the whole group."""
        self.name, self.negotiation, self._rules, self._send = name, negotiation, rules, send
        self.closes_s = negotiation.begins_s + rules.join_s
        self._ends_s = self.closes_s + rules.limit_s
        self._timeout_at_s = self.closes_s
        self._agent: Agents | None = None
        self._broadcast: set[tuple[str, int]] = set()
        self._changes: dict[tuple[int, str], Array] = {}
        self._verdicts: dict[tuple[int, str], bool] = {}
        self._answered = -1
        """The latest iteration in which it has done its part."""
        self._pending: Proposals | None = None
        """What it proposed then, until it knows what came of it."""
        self.left_out: str | None = None
        """Why it runs its own plan."""

    @property
    def choice(self) -> int | None:
        """The index of its plan, once that is agreed."""
        is_agreed = self.negotiation.phase == "agreed" and self.left_out is None
        return int(self._agent.choices[0]) if is_agreed and self._agent else None

    @property
    def is_done(self) -> bool:
        return self.left_out is not None or self.negotiation.phase == "agreed"

    def next_due_s(self, now_s: float) -> float:
        """When `act` has something to do even if no message comes."""
        instants_s = self._timeout_at_s, self._ends_s, self._ends_s + self._rules.wait_s
        return min((at_s for at_s in instants_s if at_s > now_s), default=now_s)

    def join(self, plans: Plans, now_s: float) -> None:
        if now_s >= self.closes_s:
            self.left_out = self.left_out or "its plans were not ready before the roll call closed"
        self._agent = Agents([plans], [self._rules.level])
        self.act(now_s)

    def receive(self, sender: str, message: Message, now_s: float) -> None:
        negotiation = self.negotiation
        if self.is_done or not negotiation.concerns(sender, message):
            return
        if isinstance(message, Change | Verdict):
            self._keep(sender, message)
        elif negotiation.take(sender, message):
            self._timeout_at_s = now_s + self._rules.wait_s
            self._move_on(message)
        self.act(now_s)

    def act(self, now_s: float) -> None:
        """Sends whatever is due by now."""
        negotiation = self.negotiation
        has_timed_out = now_s >= self._timeout_at_s
        if self.is_done or self._agent is None:
            return
        if now_s >= self._ends_s + self._rules.wait_s:
            self.left_out = "the broker did not answer in time"
        elif now_s >= self._ends_s:
            self._broadcast_once(Stop(**self._head()))
        elif negotiation.phase == "calling":
            self._broadcast_once(Here(**self._head()))
            are_all_here = len(negotiation.present) == len(negotiation.members)
            if self.name in negotiation.present and (has_timed_out or are_all_here):
                self._broadcast_once(Start(**self._head(), members=sorted(negotiation.present)))
        elif has_timed_out:
            self._broadcast_once(Here(day=negotiation.day, setup=negotiation.setup, attempt=negotiation.attempt + 1))
        else:
            self._learn(self._agent, now_s)

    def _move_on(self, message: Message) -> None:
        if isinstance(message, Stop):
            self.left_out = "the group did not agree within cooperation.limit_s"
        elif isinstance(message, Start):
            self._changes, self._verdicts = {}, {}
            self._answered, self._pending = -1, None
            if self.name not in message.members or self._agent is None:
                self.left_out = "the others began without it"
            elif len(self.negotiation.members) == 1:
                self.left_out = "no other gateway answered"
        elif isinstance(message, Total):
            if message.outcome != "gained":
                self._pending = None
            self._changes = {key: change for key, change in self._changes.items() if key[0] > message.iteration}

    def _keep(self, sender: str, message: Change | Verdict) -> None:
        """Keeps a child's change or the parent's verdict. The first of its kind counts."""
        negotiation = self.negotiation
        is_same_attempt = negotiation.attempt == message.attempt and negotiation.caller == message.caller
        is_near = abs(message.iteration - negotiation.known.iteration) <= 1
        if not (negotiation.phase == "learning" and is_same_attempt and is_near):
            return
        key = message.iteration, sender
        if isinstance(message, Verdict):
            self._verdicts.setdefault(key, message.accepted)
        elif len(message.power_kw) == negotiation.steps:
            self._changes.setdefault(key, np.array([*message.power_kw, message.cost]))

    def _learn(self, agent: Agents, now_s: float) -> None:
        """Its part in one iteration: the last one's verdicts go down the tree, and then its change goes up."""
        known, seats = self.negotiation.known, self.negotiation.seats
        if self._answered == known.iteration:
            return
        place = seats.index(self.name)
        parent = seats[parent_of(place)] if place else None
        children = [seats[child] for child in children_of(place, len(seats))]
        if self._pending:  # an iteration that gained leaves the tree as it was
            is_accepted = self._verdicts.get((self._answered, parent)) if parent else True
            if is_accepted is None:
                return
            (verdicts,) = agent.conclude(_ROW, self._pending, np.array([is_accepted])).tolist()
            for child, verdict in zip(children, verdicts, strict=False):
                self._send(child, Verdict(**self._step(self._answered), accepted=verdict))
            self._pending = None
        if any((known.iteration, child) not in self._changes for child in children):
            return
        offered = np.zeros((1, 2, self.negotiation.steps + 1))
        for side, child in enumerate(children):
            offered[0, side] = self._changes[known.iteration, child]
        if known.iteration:
            self._pending = agent.propose(_ROW, offered, known, len(seats))
        (change,) = self._pending.change if self._pending else subtree_sums(agent.start(), offered)
        self._answered = known.iteration
        if parent:
            self._send(parent, Change(**self._step(known.iteration), power_kw=change[:-1].tolist(), cost=change[-1]))
        else:
            self._announce(change[:-1], now_s)

    def _announce(self, change_kw: Array, now_s: float) -> None:
        """The root tells the group the new total."""
        known = self.negotiation.known
        is_late = now_s >= self._ends_s - _LAST_CALL * self._rules.wait_s
        outcome: Literal["gained", "stalled", "agreed"] = "gained"
        if self._pending and (known.is_last or is_late):
            outcome = "agreed"
        elif self._pending and not self._pending.gains[0]:
            outcome = "stalled"
        total_kw = known.total_kw + change_kw if outcome == "gained" else known.total_kw
        self._send(None, Total(**self._step(known.iteration), power_kw=total_kw.tolist(), outcome=outcome))

    def _broadcast_once(self, message: Here | Start | Stop) -> None:
        if (key := (message.kind, message.attempt)) not in self._broadcast:
            self._broadcast.add(key)
            self._send(None, message)

    def _head(self) -> dict[str, Any]:
        return {"day": self.negotiation.day, "setup": self.negotiation.setup, "attempt": self.negotiation.attempt}

    def _step(self, iteration: int) -> dict[str, Any]:
        return {**self._head(), "caller": self.negotiation.caller, "iteration": iteration}
