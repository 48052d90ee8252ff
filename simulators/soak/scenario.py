"""What happens in one run. All of it follows from the seed, and its times are seconds from the start."""

import random
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from typing import Literal
from zoneinfo import ZoneInfo

from controller.site.model import Site

PERIOD_S = 5.0
LENGTH_S = 400.0
UNSET_S = 30.0
"""How long a clock that starts in 1970 stays there."""
IMPORT_KW, EXPORT_KW = 7.0, 4.0
SOC_BAND = (0.2, 0.9)
HOTTEST_C = 60.0
_ZONE = ZoneInfo("Europe/Helsinki")
_CALM_FROM_S = 340.0  # every fault is over by then, so that what is owed can still arrive
_DAYS = {  # each run crosses the quarter-hour that begins at this instant
    "an ordinary day": datetime(2026, 3, 3, 12, tzinfo=UTC),
    "local midnight": datetime(2026, 6, 30, 21, tzinfo=UTC),
    "the change to summer time": datetime(2026, 3, 29, 1, tzinfo=UTC),
    "the change to winter time": datetime(2026, 10, 25, 1, tzinfo=UTC),
}
FAULTS = {
    "kill": ("-9", "-9 at an order", "-9 at a report", "-9, and a start in 1970", "-9, and a truncated journal"),
    "broker": ("gone", "restarted without its state", "stalling"),
    "solver": ("hanging", "crashing", "returning nonsense"),
    "grid": ("silence", "drop", "reboot"),
    "battery": ("silence", "drop", "reboot"),
    "tank": ("silence", "drop", "reboot"),
    "disk": ("full", "read-only"),
    "clock": ("+45", "-45", "+3600", "-3600", "+86400", "-86400"),
    "daemon": ("started twice",),
}


@dataclass(frozen=True, slots=True)
class Call:
    """An order or award that the BSP sends."""

    id: str
    kind: Literal["order", "award"]
    direction: Literal["up", "down"]
    power_kw: float
    sent_s: float
    start_s: float
    end_s: float


@dataclass(frozen=True, slots=True)
class InjectedFault:
    """A fault of one part for a time. `part` and `how` are among `FAULTS`."""

    part: str
    how: str
    start_s: float
    end_s: float


@dataclass(frozen=True, slots=True)
class Scenario:
    """One run's site, requests and faults."""

    seed: int
    calls: tuple[Call, ...]
    mishaps: tuple[InjectedFault, ...]
    ending: Literal["stop", "kill"] = "stop"
    day: str = "an ordinary day"
    lead_s: int = 180
    """How long before the day's quarter-hour the run starts."""
    soc: float = 0.5
    has_tank: bool = False
    oven_s: float | None = None
    """When a load that nobody forecast comes on, for a minute. On a whole minute."""
    makes_offers: bool = False
    """With `[reserves.mfrr]`: offers bind, and the baseline is frozen ahead. It doubles a run's cost."""

    @property
    def origin_s(self) -> float:
        return _DAYS[self.day].timestamp() - self.lead_s

    def site(self) -> Site:
        size = {"capacity_kwh": 6, "charge_kw": 8, "discharge_kw": 6, "soc_min": SOC_BAND[0], "soc_max": SOC_BAND[1]}
        state = {"initial": {"soc": self.soc}, "end_soc": self.soc, "wear_per_kwh": 0.01}
        devices: dict[str, object] = {
            "grid": {"kind": "meter", "profile": "eastron-sdm630"},
            "battery": {"kind": "battery", "profile": "sunspec-storage", **size, **state},
        }
        if self.has_tank:
            tank = {"power_kw": 3, "modulating": True, "litres": 200, "min_c": 40, "max_c": HOTTEST_C}
            devices["tank"] = {"kind": "water_heater", "profile": "mypv-elwa2", **tank}
        simulation = {}
        if self.oven_s is not None:
            on, off = (f"{datetime.fromtimestamp(self.origin_s + self.oven_s + s, _ZONE):%H:%M}" for s in (0, 60))
            simulation["load_kw"] = {"value": 1.0, "periods": [{"from": on, "to": off, "value": 3.0}]}
        limits = {"import_limit_kw": IMPORT_KW, "export_limit_kw": EXPORT_KW}
        return Site.model_validate(
            {
                "site": {"id": "soak", "timezone": _ZONE.key, **limits},
                "prices": {"buy": 0.2, "sell": 0.0},
                "forecast": {"load_kw": 1.0},
                "control": {"period_s": PERIOD_S},
                "reserves": {"mfrr": {"up": {"capacity_price": 0.02}}} if self.makes_offers else {},
                "devices": devices,
                "simulation": simulation,
            }
        )

    def describe(self) -> list[str]:
        """A heading, and then a line for each event in order of time."""
        devices = f"a battery at {self.soc:.0%}"
        if self.has_tank:
            devices += " and a tank"
        if self.makes_offers:
            devices += ", with offers"
        events = [(LENGTH_S, str(self.ending))]
        events += [(m.start_s, f"{m.part} {m.how}, until {m.end_s:.1f} s") for m in self.mishaps]
        for c in self.calls:
            span = f"from {c.start_s:g} to {c.end_s:g} s"
            events.append((c.sent_s, f"{c.kind} {c.id}: {c.power_kw:g} kW {c.direction} {span}"))
        if self.oven_s is not None:
            events.append((self.oven_s, "an oven, for 60 s"))
        return [f"{self.lead_s} s before {self.day}; {devices}", *(f"{s:6.1f} s  {e}" for s, e in sorted(events))]


def scenario_of(seed: int) -> Scenario:
    """The run that a seed stands for. Any change in the order of the draws changes every seed's run."""
    rng = random.Random(seed)

    def call(id: str, kind: Literal["order", "award"], sent_s: float, start_s: float, end_s: float) -> Call:
        power_kw = rng.choice((1.5, 2.0, 3.0, 4.5, 9.0) if kind == "order" else (0.5, 1.0))
        return Call(id, kind, "up" if rng.random() < 0.5 else "down", power_kw, sent_s, start_s, end_s)

    calls = [
        call("first", "order", 15, rng.randint(15, 40), rng.randint(120, 160)),
        call("second", "order", rng.randint(60, 190), rng.randint(195, 210), rng.randint(290, 320)),
        call("last", "order", 365, 365, 600),  # so that there is something to release at the end
    ]
    if rng.random() < 0.25:
        calls.append(call("held", "award", rng.randint(8, 100), 120, 330))
    has_tank = rng.random() < 0.3
    kinds = [(part, how) for part, hows in FAULTS.items() for how in hows]
    # A part has one fault at most, but the faults of different parts may overlap.
    chosen = {part: rng.choice(FAULTS[part]) for part in rng.sample(sorted(FAULTS), rng.randint(1, 3))}
    if rng.random() < 0.3:
        chosen["kill"] = rng.choice(FAULTS["kill"])
    chosen.update([kinds[seed % len(kinds)]])  # so that consecutive seeds go through every kind of fault
    mishaps = []
    for part, how in chosen.items():
        start_s = rng.uniform(10, 300)
        if "at an order" in how:
            start_s = rng.choice(calls[:2]).sent_s + rng.uniform(0, 0.08)
        elif "at a report" in how:  # at the tick that follows the first poll after its end
            calls[0] = replace(calls[0], end_s=calls[0].end_s // PERIOD_S * PERIOD_S - 1)
            start_s = calls[0].end_s + 1 + PERIOD_S / 4 + rng.uniform(0, 0.03)
        elif part == "solver" and rng.random() < 0.4:
            start_s = 0.0
        length_s = rng.uniform(*rng.choice(((3, 15), (15, 60), (60, 100))))
        latest_s = _CALM_FROM_S - UNSET_S if "1970" in how else _CALM_FROM_S
        mishaps.append(InjectedFault(part, how, start_s, min(start_s + length_s, latest_s)))
    return Scenario(
        seed,
        tuple(calls),
        tuple(mishaps),
        ending="kill" if rng.random() < 0.4 else "stop",
        day=rng.choice(list(_DAYS)),
        lead_s=rng.choice((60, 120, 240)),
        soc=rng.choice((0.24, 0.5, 0.5, 0.86)),
        has_tank=has_tank or any(mishap.part == "tank" for mishap in mishaps),
        oven_s=rng.choice((None, None, 60, 240)),
        makes_offers=rng.random() < 0.1,
    )
