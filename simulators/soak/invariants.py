"""What must hold in every run. Plain arithmetic on the evidence, with none of the controller's code."""

from collections.abc import Iterator
from datetime import datetime
from itertools import groupby
from typing import NamedTuple

from simulators.soak.evidence import Evidence, Second
from simulators.soak.scenario import (
    EXPORT_KW,
    HOTTEST_C,
    IMPORT_KW,
    LENGTH_S,
    PERIOD_S,
    SOC_BAND,
    UNSET_S,
    Call,
    Scenario,
)

_STALE_S = 3 * PERIOD_S + 2
_REACTION_S = _STALE_S + 2 * PERIOD_S
_WATCHDOG_S = 62.0  # both devices fall back after 60 s
_RETURN_S = 35.0  # to reconnect, and to wait out a solver that hangs
_STEERING = ("kill", "grid", "battery", "tank")  # the parts without which the daemon cannot steer


class Breach(NamedTuple):
    """An invariant that a run broke, and how."""

    invariant: str
    what: str


def breaches(scenario: Scenario, evidence: Evidence) -> list[Breach]:
    """Every breach of an invariant in one run."""
    judge = _Judge(scenario, evidence)
    found = [Breach("alive", crash) for crash in evidence.crashes]
    if evidence.has_run_twice:
        found.append(Breach("once", "a second daemon started on the same site"))
    found += [*judge.limits(), *judge.releases()]
    if not evidence.on("order/response", "last"):
        found.append(Breach("alive", "the last order was not answered, though every fault was over"))
    for call in scenario.calls:
        if evidence.grants(call) and not judge.is_excused(call):
            found += judge.answers(call)
            if call.kind == "order":
                found += [*judge.power(call), *judge.reports(call)]
    return found


class _Judge:
    def __init__(self, scenario: Scenario, evidence: Evidence) -> None:
        self._scenario, self._evidence = scenario, evidence

    def _has_fault(self, at_s: float, parts: tuple[str, ...], after_s: float) -> bool:
        """Whether one of these parts has a fault, or had one up to `after_s` ago."""
        for fault in self._scenario.mishaps:
            unset_s = UNSET_S if "1970" in fault.how else 0.0
            if fault.part in parts and fault.start_s <= at_s <= fault.end_s + after_s + unset_s:
                return True
        return False

    def is_excused(self, call: Call) -> bool:
        """Only a destroyed journal may lose an order, and only if the status says so."""
        is_told = any("journal was damaged" in str(body.get("problems")) for _, body in self._evidence.on("status"))
        return is_told and any("truncated" in m.how and call.sent_s < m.start_s for m in self._scenario.mishaps)

    def limits(self) -> Iterator[Breach]:
        for name, run in groupby(self._evidence.seconds, _exceeded_limit):
            times_s = [second.at_s for second in run]
            cannot_steer = any(s > LENGTH_S or self._has_fault(s, _STEERING, 0) for s in times_s)
            allowed_s = _REACTION_S + _WATCHDOG_S if cannot_steer else _REACTION_S
            if name and len(times_s) > allowed_s:
                yield Breach("limits", f"{name} was passed for {len(times_s)} s from {times_s[0]} s")

    def releases(self) -> Iterator[Breach]:
        """A device that nobody steers is idle: 5 s after a stop, and otherwise once its watchdog has run out."""
        unsteered = [("kill", LENGTH_S + (5 if self._scenario.ending == "stop" else _WATCHDOG_S), float("inf"))]
        unsteered += [(m.part, m.start_s + _WATCHDOG_S, m.end_s) for m in self._scenario.mishaps]
        for part, from_s, to_s in unsteered:
            for second in (second for second in self._evidence.seconds if from_s < second.at_s < to_s):
                held = [name for name, kw in second.device_kw.items() if part in ("kill", name) and abs(kw) > 0.01]
                if held:
                    yield Breach("released", f"{held[0]} was still running at {second.at_s} s, with nobody steering it")
                    break

    def answers(self, call: Call) -> Iterator[Breach]:
        granted_s, grant = self._evidence.grants(call)[0]
        for at_s, body in self._evidence.responses(call):
            if at_s > granted_s and body != grant:
                yield Breach("kept", f"{call.id} was granted as {grant}, and its repeat at {at_s:.0f} s got {body}")
                break

    def _granted_s(self, call: Call) -> float:
        return self._evidence.grants(call)[0][0]

    def _baseline_kw(self, call: Call, shown_s: float) -> float | None:
        """As it was published when the order was granted, or else first after that."""
        granted_s = self._granted_s(call)
        at_s = self._scenario.origin_s + shown_s
        published = self._evidence.on("baseline")
        until_granted = [(sent_s, body) for sent_s, body in published if sent_s <= granted_s + 2]
        for _, body in [*reversed(until_granted), *published]:
            for slot in body["slots"][:8]:
                if 0 <= at_s - datetime.fromisoformat(slot["start"]).timestamp() < 900:
                    return float(slot["baseline_kw"])
        return None

    def _moved_kw(self, call: Call, second: Second) -> float:
        baseline_kw = self._baseline_kw(call, second.shown_s)
        sign = -1 if call.direction == "up" else 1
        return 0.0 if baseline_kw is None else (second.grid_kw - baseline_kw) * sign

    def power(self, call: Call) -> Iterator[Breach]:
        """Whenever the devices can be steered, the meter shows the order: once, and not after its end."""
        granted_s, grant = self._evidence.grants(call)[0]
        power_kw = grant["power_kw"]
        latest_s = 0.0  # the latest time that the gateway's clock has shown since the order was sent
        wrong: dict[str, list[str]] = {}
        others = [other for other in self._scenario.calls if other.kind == "order" and other is not call]
        for second in self._evidence.seconds[: int(LENGTH_S)]:
            at_s, shown_s = second.at_s, second.shown_s
            latest_s = max(latest_s, shown_s)
            if at_s < granted_s + _REACTION_S:
                latest_s = latest_s if at_s > call.sent_s else 0.0
            elif self._is_calm(second) and not any(o.start_s <= shown_s <= o.end_s + _REACTION_S for o in others):
                is_due = call.start_s + _REACTION_S < shown_s and latest_s < call.end_s
                is_over = call.end_s + _REACTION_S < shown_s < call.end_s + 60 and self._in_one_slot(call, shown_s)
                moved_kw = self._moved_kw(call, second) if is_due or is_over else 0.0
                words = f"{moved_kw:.2f} kW of {call.id}'s {power_kw:g} kW at {at_s} s"
                if is_due and moved_kw < 0.9 * power_kw - 0.1 and SOC_BAND[0] + 0.01 < second.soc < SOC_BAND[1] - 0.01:
                    wrong.setdefault("kept", []).append(f"the meter showed only {words}")
                elif moved_kw > (1.1 if is_due else 0.5) * power_kw + 0.1:
                    when = ", after its end" if is_over else ""
                    wrong.setdefault("once", []).append(f"the meter showed {words}{when}")
        for name, texts in wrong.items():
            if len(texts) > PERIOD_S:
                yield Breach(name, f"{texts[0]} ({len(texts)} s)")

    def _in_one_slot(self, call: Call, shown_s: float) -> bool:
        return (self._scenario.origin_s + call.end_s - 1) // 900 == (self._scenario.origin_s + shown_s) // 900

    def _is_calm(self, second: Second) -> bool:
        """Whether the daemon can be expected to deliver. Faults of the broker, solver and disk excuse nothing."""
        scenario, at_s = self._scenario, second.at_s
        steps_s = [s for m in scenario.mishaps if m.part == "clock" for s in (m.start_s, m.end_s)]
        is_stepped = any(0 <= at_s - step_s <= _REACTION_S for step_s in [*steps_s, scenario.lead_s])
        is_oven_on = scenario.oven_s is not None and 0 <= at_s - scenario.oven_s <= 60 + _REACTION_S
        return not (is_stepped or is_oven_on or self._has_fault(at_s, _STEERING, _RETURN_S))

    def reports(self, call: Call) -> Iterator[Breach]:
        """An order is reported, always alike, with no more energy and no longer a gap than there was."""
        reports = [body for _, body in self._evidence.on("delivery", call.id)]
        if not reports and call.end_s < LENGTH_S:
            yield Breach("reported", f"{call.id} was granted, and never reported")
        # A report that could not be saved is made again after a restart, from what could.
        kills_s = [m.start_s for m in self._scenario.mishaps if m.part == "kill"]
        is_unsaved = any(self._has_fault(at_s, ("disk",), PERIOD_S) for at_s in kills_s)
        if any(report != reports[0] for report in reports) and not is_unsaved:
            yield Breach("once", f"{call.id} has different reports: {[r['delivered_kwh'] for r in reports]} kWh")
        proved_s = self._proved_s(call)
        for report in reports:
            seen_kwh = self._seen_kwh(call, report["bridged_s"])
            if report["delivered_kwh"] > seen_kwh + 2 * PERIOD_S * max(report["power_kw"], 2) / 3600:
                claimed = f"{call.id} is reported with {report['delivered_kwh']} kWh"
                yield Breach("metered", f"{claimed}, and the meter saw {seen_kwh:.4f} kWh")
            if report["gap_s"] > call.end_s - call.start_s - proved_s + PERIOD_S and not is_unsaved:
                yield Breach("reported", f"{call.id} has a gap of {report['gap_s']} s, though {proved_s} s were seen")

    def _seen_kwh(self, call: Call, bridged_s: float) -> float:
        """Of the seconds in which the meter was not read, only as many count as the report says it has bridged."""
        blind = [m for m in self._scenario.mishaps if m.part in ("kill", "grid") and m.end_s - m.start_s > _STALE_S]
        seen_kw: dict[int, float] = {}
        unseen_kw: dict[int, float] = {}
        for second in self._evidence.seconds:
            if call.start_s <= second.shown_s < call.end_s:
                moved_kw = unseen_kw if any(m.start_s < second.at_s < m.end_s for m in blind) else seen_kw
                key = int(second.shown_s)  # a second that the clock shows twice counts once
                moved_kw[key] = max(moved_kw.get(key, 0.0), self._moved_kw(call, second))
        bridged_kw = sorted(unseen_kw.values(), reverse=True)[: round(bridged_s)]
        return (sum(seen_kw.values()) + sum(bridged_kw)) / 3600

    def _proved_s(self, call: Call) -> int:
        """For how long the daemon had the meter, a clock that was right, and time to save what it saw."""
        from_s = max(call.start_s, self._granted_s(call))
        parts = "kill", "grid", "clock"
        proved_s = 0
        for second in self._evidence.seconds:
            if second.at_s > from_s and second.shown_s >= call.end_s:
                break
            has_fault = any(self._has_fault(second.at_s + ahead_s, parts, _RETURN_S) for ahead_s in (0, 2 * PERIOD_S))
            if from_s < second.at_s < call.end_s and not has_fault:
                proved_s += 1
        return proved_s


def _exceeded_limit(second: Second) -> str | None:
    battery_kw = second.device_kw["battery"]
    passed = {
        "the import limit": second.grid_kw > IMPORT_KW + 0.1,
        "the export limit": second.grid_kw < -EXPORT_KW - 0.1,
        "soc_min": second.soc < SOC_BAND[0] - 0.002 and battery_kw < -0.05,
        "soc_max": second.soc > SOC_BAND[1] + 0.002 and battery_kw > 0.05,
        "max_c": second.tank_c > HOTTEST_C + 0.5 and second.device_kw["tank"] > 0.05,
    }
    return next((name for name, is_passed in passed.items() if is_passed), None)
