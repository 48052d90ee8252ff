"""Gateways behind a broker that is only a queue, on a clock that jumps to the next timeout."""

import json
from collections import deque
from datetime import date

import pytest
from pytest import approx

from controller.community.cooperation.epos_local import agree
from controller.runtime.cooperation.gateway import EposGateway
from controller.runtime.cooperation.negotiation import Negotiation
from controller.site.cooperation import CooperationTable
from controller.wire.cooperation import Topics
from tests.controller.community.cooperation.test_epos import random_plans

NAMES = list("abcdefg")
PLANS = dict(zip(NAMES, random_plans(7, seed=5), strict=True))
LAMBDAS = dict(zip(NAMES, (0.0, 0.5, 0.2, 0.9, 1.0, 0.1, 0.5), strict=True))
LIMIT_S = 300 + 600 + 15


def negotiation():
    return Negotiation(date(2026, 3, 4), NAMES, 0.0, (0.0, 8 * 900.0))


ROOT, INNER, *_, LEAF = negotiation().seats


class Group:
    def __init__(self, absent=()):
        self.now_s, self.queue, self.log = 0.0, deque(), []
        self.topics = {name: Topics(name, "street") for name in NAMES}
        self.gateways = {
            name: EposGateway(name, negotiation(), CooperationTable(**{"lambda": LAMBDAS[name]}), self._sender(name))
            for name in NAMES
        }
        self.alive = [name for name in NAMES if name not in absent]
        for name in self.alive:
            self.gateways[name].join(PLANS[name], 0.0)

    def _sender(self, name):
        return lambda peer, message: self.queue.append((name, peer, message.model_dump(mode="json")))

    def deliver(self, sender, peer, body, names=None):
        topic = f"gridkeel/{sender}/{self.topics['a'].to(peer)}"
        for name in self.alive if names is None else names:
            if read := self.topics[name].read(topic, json.dumps(body).encode()):
                self.gateways[name].receive(*read, self.now_s)

    def run(self, meddle=lambda *_: None):
        """`meddle` sees each message first, and returns "lost" to drop it."""
        while waiting := [self.gateways[name] for name in self.alive if not self.gateways[name].is_done]:
            if not self.queue:
                self.now_s = min(gateway.next_due_s(self.now_s) for gateway in waiting)
                for gateway in waiting:
                    gateway.act(self.now_s)
            elif meddle(*(mail := self.queue.popleft())) != "lost":
                self.log.append(mail)
                self.deliver(*mail)
        assert self.now_s <= LIMIT_S

    def check(self, members):
        """They hold one total, which is the sum of their plans, and what one process would have found."""
        gateways = [self.gateways[name] for name in members]
        expected = agree([PLANS[name] for name in members], [LAMBDAS[name] for name in members])
        assert tuple(gateway.choice for gateway in gateways) == expected.choices
        assert {tuple(gateway.negotiation.known.total_kw) for gateway in gateways} == {tuple(expected.total_kw)}
        assert expected.total_kw == approx(sum(PLANS[g.name].power_kw[g.choice] for g in gateways))
        assert all(gateway.negotiation.members == members for gateway in gateways)


def without(*gone):
    return [name for name in NAMES if name not in gone]


def test_gateways_choose_as_one_process_does_without_waiting():
    (group := Group()).run()
    group.check(NAMES)
    assert group.now_s == 0
    assert [group.gateways[name].choice for name in NAMES] != [PLANS[name].costs.argmin() for name in NAMES]


def test_first_message_of_an_inner_node_is_the_sum_of_its_subtree():
    (group := Group()).run()
    first = next(body for sender, _, body in group.log if (sender, body["kind"]) == (INNER, "change"))
    subtree = [negotiation().seats[place] for place in (1, 3, 4)]
    assert first["power_kw"] == approx(sum(PLANS[name].power_kw[PLANS[name].costs.argmin()] for name in subtree))


@pytest.mark.parametrize("gone", [ROOT, INNER, LEAF])
@pytest.mark.parametrize("after", [0, 3, 9, 16, 24, 31, 100])
def test_survivors_agree_whenever_a_gateway_dies(gone, after):
    group = Group(absent=[] if after else [gone])

    def kill(sender, *_):
        if len(group.log) >= after and gone in group.alive:
            group.alive.remove(gone)
        return sender not in group.alive and "lost"

    group.run(kill)
    group.check(without(gone))


def test_survivors_agree_when_the_first_roll_call_after_a_death_takes_another():
    group = Group()

    def kill(sender, _, body):
        if body["kind"] == "total" and ROOT in group.alive:
            group.alive.remove(ROOT)
        if (body["kind"], body["attempt"]) == ("start", 2) and LEAF in group.alive:
            group.alive.remove(LEAF)

    group.run(kill)
    group.check(without(ROOT, LEAF))


def test_gateway_that_was_cut_off_learns_from_its_backlog_that_it_is_left_out():
    group = Group()
    group.run(lambda *_: len(group.log) == 40 and INNER in group.alive and group.alive.remove(INNER))
    group.check(without(INNER))
    for mail in group.log[40:]:
        group.deliver(*mail, names=[INNER])
    assert (group.gateways[INNER].choice, group.gateways[INNER].left_out) == (None, "the others began without it")


def test_late_or_lone_gateway_is_left_out():
    group = Group(absent=NAMES[1:])
    group.run()
    group.gateways["b"].join(PLANS["b"], 300.0)
    assert group.gateways["a"].left_out == "no other gateway answered"
    assert "not ready" in group.gateways["b"].left_out


@pytest.mark.parametrize("kind", ["change", "verdict", "total"])
def test_lost_message_costs_a_roll_call_and_no_member(kind):
    group = Group()
    group.run(lambda _, __, body: (body["kind"], body["attempt"]) == (kind, 1) and "lost")
    group.check(NAMES)


@pytest.mark.parametrize(("lost", "reason"), [({"change"}, "limit_s"), ({"here", "stop"}, "broker")])
def test_everyone_gives_up_in_time_if_messages_never_arrive(lost, reason):
    group = Group()
    group.run(lambda _, __, body: body["kind"] in lost and "lost")
    assert all(gateway.choice is None and reason in gateway.left_out for gateway in group.gateways.values())


def test_slow_group_settles_for_what_it_has_before_the_limit():
    group = Group()

    def dawdle(*_):
        group.now_s += 1

    for gateway in group.gateways.values():
        gateway._ends_s = 100.0
        gateway._rules = CooperationTable(wait_s=22.0)
    group.run(dawdle)
    (total_kw,) = {tuple(gateway.negotiation.known.total_kw) for gateway in group.gateways.values()}
    assert total_kw == approx(sum(PLANS[name].power_kw[group.gateways[name].choice] for name in NAMES))
    assert group.gateways["a"].negotiation.known.iteration < 5


def test_stale_repeated_and_stray_messages_change_nothing():
    group = Group()

    def echo(sender, peer, body):
        wrong = body | {"power_kw": [7.0] * 8, "accepted": not body.get("accepted"), "members": [sender]}
        for stale in ({"day": "2026-03-03"}, {"setup": "other"}, {"attempt": 0}, {"attempt": 9}):
            group.deliver(sender, peer, wrong | stale)
        group.deliver("stranger", peer, wrong)
        if "power_kw" in body:
            group.deliver(sender, peer, body | {"power_kw": [7.0] * 9})
        if body["kind"] == "total":
            group.deliver(without(sender)[0], peer, wrong)
        for mail in (group.log[-1], group.log[len(group.log) // 2]) if group.log else ():
            group.deliver(*mail)

    group.run(echo)
    group.check(NAMES)
    assert group.now_s == 0


HEAD = '"day":"2026-03-04","setup":"x","attempt":1,"caller":"a","iteration":1'


@pytest.mark.parametrize(
    "payload",
    [
        b"\xff\xfe",
        b"[" * 5000,
        b'{"kind":"here"}',
        b'{"kind":"total",%s,"outcome":"agreed","power_kw":[NaN]}' % HEAD.encode(),
        b'{"kind":"total",%s,"outcome":"agreed","power_kw":[1e300]}' % HEAD.encode(),
        b'{"kind":"verdict",%s,"accepted":true}' % HEAD.encode(),
        b'{"kind":"here",%s}' % HEAD.encode() + b" " * 70_000,
    ],
    ids=["bytes", "deep", "incomplete", "nan", "huge", "wrong topic", "oversized"],
)
def test_malformed_message_is_refused(payload):
    with pytest.raises(ValueError):
        Topics("a", "street").read("gridkeel/b/cooperation/street/all", payload)
