"""A drill: one script, played in real time towards a running daemon."""

import asyncio
import math
import secrets
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

import aiomqtt

from controller.cli.common import on_interrupt
from controller.domain.clock import SLOT_S, Clock, slot_of
from controller.site.model import Site
from controller.wire.outbound import DeliveryReport, Document
from drivers.common.endpoint import Endpoint
from simulators.bsp.player import Player, connected_player
from simulators.bsp.record import DrillRecord
from simulators.bsp.script import Script
from simulators.bsp.verdict import Check, judge

# How long to wait for each.
_BROKER_S = 8.0
_DAEMON_S = 15.0
_TELEMETRY_S = 11.0


@dataclass(frozen=True, slots=True)
class Drill:
    """What to send, and how to judge what comes back. A standard test is a function that makes one."""

    script: Script
    judge: Callable[[Player], list[Check]]
    notes: tuple[str, ...] = ()

    @classmethod
    def of(cls, script: Script) -> "Drill":
        return cls(script, lambda player: judge(player.exchanges, player.telemetry, player.deliveries, script.limits))

    @property
    def length_s(self) -> float:
        return max(r.last_s if kind == "order" else r.sent_s for kind, _, r in self.script.in_order())


class DrillResult(Document):
    """The verdict of a drill, with every check and the daemon's delivery reports."""

    passed: bool
    checks: list[Check]
    deliveries: list[DeliveryReport]


async def run_drill(
    site: Site, drill: Drill, may_move_hardware: Callable[[], bool], *, for_report: bool
) -> tuple[DrillResult, DrillRecord | None]:
    """Play and judge a drill. `may_move_hardware` is asked unless the daemon says that all devices are simulated."""
    clock = Clock()
    endpoint = site.broker().endpoint
    await _until_listening(endpoint)
    try:
        async with connected_player(site, clock) as player:
            if not await player.until(lambda: player.is_daemon_up, _DAEMON_S):
                return _failed(site, f"no daemon is ready on {endpoint}; start it with `gridkeel run`")
            is_simulated = player.status is not None and player.status.simulated
            if not is_simulated and not await asyncio.to_thread(may_move_hardware):
                return _failed(site, "not confirmed, so nothing was sent")
            result = await _play(player, drill, clock)
            if for_report and result.deliveries:  # the telemetry must reach past the last ramp
                latest = player.telemetry[-1]
                await player.until(lambda: player.telemetry[-1] is not latest, _TELEMETRY_S)
            return result, DrillRecord(player.exchanges, player.telemetry)
    except aiomqtt.MqttError as error:
        return _failed(site, f"the broker at {endpoint} cannot be reached ({error}); start it, or the daemon")


async def _until_listening(endpoint: Endpoint) -> None:
    """An embedded broker comes up with its daemon, which may have been started only just now."""
    with suppress(TimeoutError):
        async with asyncio.timeout(_BROKER_S):
            while True:
                with suppress(OSError):
                    _, writer = await asyncio.open_connection(endpoint.host, endpoint.port)
                    return writer.close()
                await asyncio.sleep(0.25)


async def _play(player: Player, drill: Drill, clock: Clock) -> DrillResult:
    script = drill.script
    suffix = f"-{secrets.token_hex(3)}"  # the daemon would take an id from an earlier drill for a repeat
    origin_s = math.ceil(clock.now())
    last_s = origin_s + max((order.last_s for order in script.orders), default=0.0)
    if script.avoid_quarter_hour and slot_of(last_s) != slot_of(origin_s):
        origin_s = slot_of(origin_s) + SLOT_S
    playing = asyncio.create_task(player.play(script, origin_s, suffix=suffix))
    on_interrupt(playing.cancel)
    try:
        await asyncio.wait([playing])
    finally:
        await player.cancel_in_force()
    if playing.cancelled():
        checks = [Check(id="drill", check="end", passed=False, note="interrupted; what was in force is cancelled")]
    else:
        playing.result()
        checks = drill.judge(player)
    deliveries = [report for report in player.deliveries.values() if report.id.endswith(suffix)]
    return DrillResult(passed=all(check.passed for check in checks), checks=checks, deliveries=deliveries)


def _failed(site: Site, note: str) -> tuple[DrillResult, None]:
    check = Check(id=site.site.id, check="start", passed=False, note=note)
    return DrillResult(passed=False, checks=[check], deliveries=[]), None
