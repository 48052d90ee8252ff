"""Whatever is sent, in whatever order: what is granted is then delivered by the simulated devices."""

import os
from collections import Counter
from datetime import timedelta

import pytest
from hypothesis import HealthCheck, Phase, seed, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, precondition, rule, run_state_machine_as_test

from controller.engine import answers
from controller.engine.admission import Admission
from controller.markets.reserves import book
from controller.markets.reserves.acceptance import granted
from tests.kit import NOON, T0, battery, message
from tests.promises.bench import Bench

END_S = 520
TRIAL_S = 280  # the grid then calls on every frequency product for 12 s, and the BSP on its mFRR awards a minute later
SETTLING_S = 6
SIGN = {"up": -1, "down": 1}

directions = st.sampled_from(["up", "up", "down"])
powers_kw = st.sampled_from([5, 3, 9, 1.5])
orders = st.fixed_dictionaries(
    {
        "direction": directions,
        "power_kw": powers_kw,
        "start_s": st.sampled_from([240, 150, 330]),
        "length_s": st.sampled_from([90, 120]),
        "ramp_s": st.sampled_from([80, 0]),
    }
)
awards = st.fixed_dictionaries(
    {
        "product": st.sampled_from(["fcr-d", "mfrr", "ffr", "fcr-n", "afrr", "efr"]),
        "direction": directions,
        "power_kw": powers_kw,
        "start_s": st.sampled_from([120, 260]),
        "length_s": st.just(240),
    }
)
pauses_s = st.sampled_from([0.1, 0, 0.01, 0.4, 0.7])
REVISIONS = {
    "without its ramps": lambda t: {
        "start_s": t["start_s"] - t.get("ramp_s", 0) / 2,
        "length_s": t["length_s"] + t.get("ramp_s", 0),
        "ramp_s": 0,
    },
    "cancelled": lambda t: {"power_kw": 0},
    "higher": lambda t: {"power_kw": t["power_kw"] + 2},
    "lower": lambda t: {"power_kw": t["power_kw"] / 2},
    "earlier": lambda t: {"start_s": t["start_s"] - 40},
    "turned round": lambda t: {"direction": "down" if t["direction"] == "up" else "up"},
}


def share(request, at_s):
    start_s, end_s, ramp_s = request["start_s"], request["start_s"] + request["length_s"], request.get("ramp_s") or 1e-6
    return min(max((at_s - start_s) / ramp_s + 0.5, 0), 1) - min(max((at_s - end_s) / ramp_s + 0.5, 0), 1)


class Bsp(RuleBasedStateMachine):
    """It knows only what it has sent and been answered, and reads the simulated meter."""

    def __init__(self):
        super().__init__()
        self.bench, self.sent, self.answers, self.granted = None, {}, {}, {}
        self.missed_kj, self.due_kj, self.off_baseline_kw = Counter(), Counter(), 0
        self.unsettled_s, self.called_kwh, self.asked_kw, self.has_failed = 0, {"up": 0, "down": 0}, 0, False

    @initialize(
        spare_kwh=st.sampled_from([5, 0.15]), trial_direction=directions, makes_offers=st.sampled_from([0, 0, 0, 1])
    )
    def boot(self, spare_kwh, trial_direction, makes_offers):
        band = {"soc_min": 0.5 - spare_kwh / 20, "soc_max": 0.75, "end_soc": 0.5, "initial": {"soc": 0.5}}
        cell = battery(capacity_kwh=20, wear_per_kwh=0.2, reaction_s=0.5, **band)
        meter = {"kind": "meter", "profile": "janitza-umg"}
        simulation = {"devices": {"b": {"delay_s": 0.1, "ramp_s": 0.3}}}
        self.bench = Bench({"grid": meter, "b": cell}, makes_offers=makes_offers, simulation=simulation)
        self.bench.on_heard, self.trial_direction = self.hear, trial_direction
        hz = 50 + 0.6 * SIGN[trial_direction]
        self.bench.world.meter.follow_frequency(lambda at_s: hz if 0 <= at_s - T0 - TRIAL_S < 12 else 50.0)
        self.bench.wait(2)

    def send(self, kind, id, request):
        revision = 1 + max((known for k, i, known in self.sent if (k, i) == (kind, id)), default=0)
        self.sent[kind, id, revision] = request
        span_s = request["start_s"], request["start_s"] + request["length_s"]
        fields = {key: request[key] for key in ("product", "ramp_s") if key in request}
        document = message(request["direction"], request["power_kw"], *span_s, id=id, revision=revision, **fields)
        self.bench.publish(kind, document)

    def hear(self, topic, answer):
        if topic in ("order/response", "award/response"):
            key = topic.removesuffix("/response"), answer["id"], answer["revision"]
            if answer["status"] != "rejected":
                assert self.answers.get(key, answer) == answer or self.answers[key]["status"] == "rejected"
                if key[2] >= self.granted.get(key[:2], {}).get("revision", 0):
                    self.granted[key[:2]] = self.sent[key] | {"power_kw": answer["power_kw"], "revision": key[2]}
            self.answers[key] = answer

    @rule(award=awards, order=orders, pause_s=pauses_s)
    def award_and_order_together(self, award, order, pause_s):
        self.send("award", f"a{len(self.sent)}", award)
        self.bench.wait(pause_s)
        self.send("order", f"o{len(self.sent)}", order)

    @rule(order=orders, pause_s=pauses_s)
    def order(self, order, pause_s):
        self.send("order", f"o{len(self.sent)}", order)
        self.bench.wait(pause_s)

    @precondition(lambda self: self.sent)
    @rule(number=st.integers(0, 20), how=st.sampled_from(list(REVISIONS)), pause_s=pauses_s)
    def revise(self, number, how, pause_s):
        self.bench.wait(pause_s)
        kind, id, _ = key = list(self.sent)[-1 - number % len(self.sent)]
        request = self.granted.get((kind, id), self.sent[key])
        self.send(kind, id, request | REVISIONS[how](request))

    @rule(down_s=st.sampled_from([0.2, 2]))
    def restart(self, down_s):
        self.bench.kill()
        self.bench.wait(down_s)
        self.bench.start()
        self.unsettled_s = self.bench.now_s + SETTLING_S

    @precondition(lambda self: self.bench.now_s < 200)
    @rule(seconds=st.sampled_from([3, 70]))
    def wait(self, seconds):
        self.watch(self.bench.now_s + seconds)

    def owed_kw(self, kind, at_s, direction, is_mfrr):
        """A symmetric product is owed both ways, and FFR only up."""
        owed_kw = 0
        for (own_kind, _), request in self.granted.items():
            product = request.get("product", "mfrr")
            if own_kind == kind and (product == "mfrr") == is_mfrr:
                is_that_way = request["direction"] == direction or product in ("fcr-n", "efr")
                owed_kw += request["power_kw"] * share(request, at_s) * is_that_way
        return owed_kw

    def watch(self, until_s):
        """Second by second. The devices get a moment after each step in what is asked, and after a restart."""
        bench, self.has_failed = self.bench, True
        for second in range(int(bench.now_s) + 1, int(until_s)):
            bench.until(second + 0.5)
            ordered_kw = {direction: self.owed_kw("order", bench.now_s, direction, is_mfrr=True) for direction in SIGN}
            asked_kw = ordered_kw["down"] - ordered_kw["up"]
            if abs(asked_kw - self.asked_kw) > 0.3 or self.sent.keys() - self.answers.keys():
                self.unsettled_s = bench.now_s + SETTLING_S
            self.asked_kw = asked_kw
            self.called_kwh = {
                direction: kwh + ordered_kw[direction] / 3600 for direction, kwh in self.called_kwh.items()
            }
            self.due_kj.update({id: t["power_kw"] * share(t, bench.now_s) for (_, id), t in self.granted.items()})
            if TRIAL_S <= second <= TRIAL_S + 12:
                self.stream(second)
            if bench.now_s > self.unsettled_s:
                self.judge(second, bench.world.grid_kw - bench.baseline_kw(second) - asked_kw, sum(ordered_kw.values()))
        self.has_failed = False

    def judge(self, second, error_kw, ordered_kw):
        """A response must be there in full at once. Orders share the meter's error, and are judged at the end."""
        if second < TRIAL_S:  # a response counts from where the site was
            self.off_baseline_kw = error_kw
        if TRIAL_S + SETTLING_S <= second < TRIAL_S + 12:
            if response_kw := self.owed_kw("award", second, self.trial_direction, is_mfrr=False):
                allowed_kw = 0.1 * (response_kw + ordered_kw) + 0.02
                error_kw -= self.off_baseline_kw
                assert SIGN[self.trial_direction] * error_kw == pytest.approx(response_kw, abs=allowed_kw)
        elif ordered_kw and not TRIAL_S <= second < TRIAL_S + 30 + SETTLING_S:  # FFR goes on for 30 s
            # After the trial, a product may take a share of its capacity to restore its energy.
            held_kw = sum(self.owed_kw("award", second, direction, is_mfrr=False) for direction in SIGN)
            error_kw = max(abs(error_kw) - 0.34 * held_kw * (second > TRIAL_S) - 0.02, 0)
            for (kind, id), request in self.granted.items():
                due_kw = request["power_kw"] * share(request, second + 0.5) * (kind == "order")
                self.missed_kj[id] += error_kw * due_kw / ordered_kw

    def stream(self, second):
        afrr = (
            t for t in self.granted.values() if t.get("product") == "afrr" and t["direction"] == self.trial_direction
        )
        power_kw = -SIGN[self.trial_direction] * sum(t["power_kw"] * share(t, second) for t in afrr)
        time = (NOON + timedelta(seconds=second)).isoformat()
        self.bench.publish("setpoint/afrr", {"time": time, "power_kw": power_kw * (second < TRIAL_S + 12)})

    def call_the_awards(self):
        now_s, direction = self.bench.now_s, self.trial_direction
        awarded_kw = min(self.owed_kw("award", now_s + s, direction, True) for s in (0, 15))
        uncalled_kw = round(awarded_kw - max(self.owed_kw("order", now_s + s, direction, True) for s in range(16)), 2)
        ordered_kwh = (
            self.called_kwh[direction]
            + sum(self.owed_kw("order", s, direction, True) for s in range(int(now_s), END_S)) / 3600
        )
        if uncalled_kw > 0.1 and ordered_kwh < awarded_kw * 0.2:  # an award lasts for a quarter-hour at the least
            self.send(
                "order",
                "call",
                {"direction": direction, "power_kw": uncalled_kw, "start_s": now_s, "length_s": 15, "ramp_s": 0},
            )
            self.bench.wait(0.2)
            assert self.answers["order", "call", 1]["status"] == "accepted"

    def teardown(self):
        if self.bench is None:
            return
        with self.bench:
            if not self.has_failed:
                self.watch(TRIAL_S + 60)
                self.call_the_awards()
                self.watch(END_S)
                assert self.answers.keys() == self.sent.keys()
                for id, missed_kj in self.missed_kj.items():
                    assert self.due_kj[id] - missed_kj == pytest.approx(self.due_kj[id], rel=0.1, abs=0.1), id
                assert not self.bench.unacknowledged


def explore():
    """SEQUENCES and SEED in the environment give a longer search, or another."""
    options = settings(
        max_examples=int(os.environ.get("SEQUENCES", "15")),
        stateful_step_count=7,
        phases=[Phase.generate],
        database=None,
        deadline=None,
        report_multiple_bugs=False,
        suppress_health_check=list(HealthCheck),
    )
    run_state_machine_as_test(seed(int(os.environ.get("SEED", "1")))(Bsp), settings=options)


def test_what_is_granted_is_delivered():
    explore()


def test_gate_that_enters_an_award_without_looking_again_is_found_out(monkeypatch):
    monkeypatch.setattr(Admission, "_state_version", lambda self: None)
    monkeypatch.setattr(
        answers, "assess_award", lambda _, award, now_s, held_kw: lambda: granted(award, now_s, held_kw)
    )
    with pytest.raises(AssertionError, match="Obtained"):
        explore()


def test_gate_that_lets_any_revision_within_the_old_ends_pass_is_found_out(monkeypatch):
    def is_within_ends(request, promised, now_s):
        old = promised.request
        return request.power_kw <= promised.power_kw and old.first_s <= request.first_s and request.last_s <= old.last_s

    monkeypatch.setattr(book, "_lies_below", is_within_ends)
    with pytest.raises(AssertionError, match="Obtained"):
        explore()
