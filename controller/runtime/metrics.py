"""The daemon's Prometheus metrics, and its health. docs/owners/dashboard.md lists them.

Events are counted as they happen. States are read only when somebody asks.
"""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

from prometheus_client import CollectorRegistry, Counter, Histogram, ProcessCollector, generate_latest
from prometheus_client.core import GaugeMetricFamily
from prometheus_client.registry import Collector

from controller.domain.clock import Clock
from controller.domain.plan import Plan
from controller.engine import diagnostics
from controller.engine.engine import Engine
from controller.reports import messages
from controller.runtime.mqtt.connection import BrokerConnection
from controller.runtime.owner import OwnerRequests
from controller.wire.outbound import DeliveryReport, StatusDocument
from drivers.fleet import Fleet

CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"
_TICK_S = (0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 1.0)
_SOLVE_S = (0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 5.0, 10.0, 20.0, 60.0)
_STALL_PERIODS, _STALL_S = 5, 10.0  # the control loop has stalled after these periods and seconds together


class Metrics(Collector):
    """Counts the daemon's events and reads its state, for /metrics and /healthz.

    Labels are fixed words and the site file's device ids, so no message can add a series.
    """

    def __init__(
        self,
        engine: Engine,
        clock: Clock,
        fleet: Fleet,
        owner: OwnerRequests,
        connection: BrokerConnection,
        status: Callable[[], StatusDocument | None],
    ) -> None:
        self._connection = connection
        self._engine, self._clock, self._fleet, self._owner, self._status = engine, clock, fleet, owner, status
        self._ticked_s: float | None = None
        self._failing: set[str] = set()
        self._registry = registry = CollectorRegistry()

        def counter(name: str, meaning: str, *labels: str) -> Counter:
            return Counter(f"gridkeel_{name}", meaning, labels, registry=registry)

        self._ticks = Histogram("gridkeel_tick_seconds", "A control step.", buckets=_TICK_S, registry=registry)
        self._solves = Histogram("gridkeel_solve_seconds", "A checked plan.", buckets=_SOLVE_S, registry=registry)
        self._plans = counter("plans", "Solves, by how they ended.", "status")
        self._errors = counter("device_errors", "Times that a device began to fail or fell silent.", "device")
        self._answers = counter("responses", "Answers to orders and awards.", "kind", "status")
        self._deliveries = counter("deliveries", "Orders that have ended.", "result")
        self._ordered = counter("ordered_kwh", "Energy promised to orders that have ended.", "direction")
        self._delivered = counter("delivered_kwh", "Energy that the meter shows for them.", "direction")
        # A series that starts at 1 shows no increase, so each starts at 0.
        for metric, values in (
            (self._plans, ("optimal", "feasible", "failed")),
            (self._errors, tuple(engine.site.devices)),
            (self._deliveries, ("passed", "failed")),
            (self._ordered, ("up", "down")),
            (self._delivered, ("up", "down")),
        ):
            for value in values:
                metric.labels(value)
        for status_name in ("accepted", "partial", "rejected"):
            self._answers.labels("order", status_name)
            self._answers.labels("award", status_name)
        ProcessCollector(registry=registry)
        registry.register(self)

    # Recording

    def ticked(self, seconds: float) -> None:
        self._ticks.observe(seconds)
        failing = {*self._fleet.errors, *self._engine.silent}
        for name in failing - self._failing:
            self._errors.labels(name).inc()
        self._failing = failing

    def looped(self) -> None:
        """Orders and plans tick too, so only this shows that the control loop itself is alive."""
        self._ticked_s = self._clock.monotonic()

    def solved(self, plan: Plan | None) -> None:
        """None is a solve that failed."""
        self._plans.labels(plan.status if plan else "failed").inc()
        if plan:
            self._solves.observe(plan.seconds)

    def answered(self, kind: str, status: str) -> None:
        self._answers.labels(kind, status).inc()

    def delivered(self, report: DeliveryReport) -> None:
        self._deliveries.labels("passed" if report.passed else "failed").inc()
        self._ordered.labels(report.direction.value).inc(max(report.ordered_kwh, 0.0))
        self._delivered.labels(report.direction.value).inc(max(report.delivered_kwh, 0.0))

    # Reading

    def render(self) -> tuple[bytes, str]:
        """The body, and its content type."""
        return generate_latest(self._registry), CONTENT_TYPE

    def health(self) -> tuple[bool, dict[str, Any]]:
        """Healthy means that the loop runs, on a fresh plan, and that orders can arrive. Problems may remain."""
        engine, now_s, status = self._engine, self._clock.now(), self._status()
        tick_age_s = None if self._ticked_s is None else self._clock.monotonic() - self._ticked_s
        plan_age_s = diagnostics.plan_age_s(engine, now_s)
        causes = diagnostics.old_plan(engine, now_s)
        if tick_age_s is None:
            causes.append("the control loop has not started")
        elif tick_age_s > _STALL_PERIODS * engine.period_s + _STALL_S:
            causes.append(f"the control loop has stalled for {tick_age_s:.0f} s")
        if plan_age_s is None:
            causes.append("there is no plan yet")
        if self._connection.fault:
            causes.append(diagnostics.no_broker(self._connection.fault))
        state = status.state if status else "starting"
        problems = status.problems if status and status.problems else []
        return not causes, {
            "healthy": not causes,
            "state": "degraded" if causes and state == "ready" else state,
            "problems": list(dict.fromkeys([*causes, *problems])),
            "tick_age_s": None if tick_age_s is None else round(tick_age_s, 3),
            "plan_age_s": None if plan_age_s is None else round(plan_age_s, 3),
        }

    def collect(self) -> Iterator[GaugeMetricFamily]:
        engine, plan = self._engine, self._engine.plan
        is_healthy, health = self.health()
        yield _gauge("healthy", "Whether the control loop runs, on a fresh plan, with its broker.", is_healthy)
        states = {state: state == health["state"] for state in ("starting", "ready", "degraded")}
        yield _gauges("state", "1 for the present status.", "state", states)
        yield _gauge("problems", "How many things are wrong.", len(health["problems"]))
        yield _gauge("paused", "Whether the owner has paused reserves.", self._owner.paused_until_s is not None)
        yield _gauge("tick_age_seconds", "Since the control loop last ran.", health["tick_age_s"])
        yield _gauge("plan_age_seconds", "Since the measurements that the plan starts from.", health["plan_age_s"])
        if plan is None:
            return
        yield _gauge("plan_gap_ratio", "The plan's distance from its bound, as a share of its money.", plan.gap)
        yield _gauge("plan_shortfalls", "Promises and needs that the plan cannot keep.", len(plan.shortfalls))
        now = messages.telemetry(engine, self._clock.now())
        yield _gauge("grid_kw", "Import is positive.", now.grid_kw)
        yield _gauge("baseline_kw", "Import is positive.", now.baseline_kw)
        yield _gauge("ordered_kw", "Up is positive.", now.ordered_kw)
        yield _gauge("delivered_kw", "Baseline less meter.", now.delivered_kw)
        yield _gauge("frequency_hertz", "At the grid meter.", now.frequency_hz)
        reserve_kw = {"up": now.reserve_up_kw, "down": now.reserve_down_kw}
        yield _gauges("reserve_kw", "At hand for a quarter-hour.", "direction", reserve_kw)
        for name, meaning, field in (
            ("device_up", "Whether it answers.", "ok"),
            ("device_power_kw", "Consumption is positive.", "power_kw"),
            ("device_soc_ratio", "State of charge.", "soc"),
            ("device_temperature_celsius", "Of a tank or a room.", "temperature_c"),
        ):
            yield _gauges(name, meaning, "device", {id: getattr(device, field) for id, device in now.devices.items()})


def _gauge(name: str, meaning: str, value: float | None) -> GaugeMetricFamily:
    """A value that is unknown has no sample."""
    return GaugeMetricFamily(f"gridkeel_{name}", meaning, value)


def _gauges(name: str, meaning: str, label: str, values: Mapping[str, float | None]) -> GaugeMetricFamily:
    family = GaugeMetricFamily(f"gridkeel_{name}", meaning, labels=[label])
    for key, value in values.items():
        if value is not None:
            family.add_metric([key], value)
    return family
