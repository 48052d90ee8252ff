"""The demo on a terminal. It shows only what the BSP receives over MQTT."""

from collections.abc import Sequence

from rich.console import Group, RenderableType
from rich.table import Table
from rich.text import Text

from controller.reports.terminal import figure, table
from controller.site.devices import DEVICE_KINDS
from controller.site.model import Site
from controller.wire.outbound import DeliveryReport, DeviceTelemetry
from simulators.bsp.player import Player

_BARS = "▁▂▃▄▅▆▇█"
_TREND_POINTS, _TREND_STRIDE = 60, 12
_TOOK_PART = 0.02  # of the ordered energy


def live_view(site: Site, player: Player, progress: float) -> RenderableType:
    """The screen while the demo runs. `progress` is from 0 to 1."""
    latest = player.telemetry[-1]
    state = player.status.state if player.status else "starting"
    heading = Text.assemble(
        (f"Gridkeel demo: {site.site.id}", "bold"),
        f"   {latest.time.astimezone(site.site.timezone):%a %H:%M} simulated   ",
        (state, "green" if state == "ready" else "yellow"),
    )
    meter = Text(f"meter {figure(latest.grid_kw):>6} kW   baseline {figure(latest.baseline_kw):>6} kW   ")
    if latest.ordered_kw:
        direction, sign = ("up", 1) if latest.ordered_kw > 0 else ("down", -1)
        delivered = figure(None if latest.delivered_kw is None else sign * latest.delivered_kw)
        meter.append(f"{direction} {figure(abs(latest.ordered_kw))} kW, delivering {delivered}", "bold cyan")
    else:
        meter.append(f"at hand {latest.reserve_up_kw:.1f} up, {latest.reserve_down_kw:.1f} down", "dim")
    devices = table("device", "state", "decided by", "kW", "set to", text_columns=3)
    for name, device in latest.devices.items():
        if device.kind != "meter":
            powers = figure(device.power_kw), figure(device.setpoint_kw)
            devices.add_row(name, _state(device), device.limit or "", *powers)
    done = round(progress * _TREND_POINTS)
    bar = Text.assemble(("━" * done, "magenta"), ("─" * (_TREND_POINTS - done), "dim"))
    reports = list(player.deliveries.values())[-3:]
    history = [deliveries_table(site, reports)] if reports else []
    return Group(heading, bar, meter, _trend(player), devices, *history)


def _state(device: DeviceTelemetry) -> str:
    if device.summary:
        return device.summary
    if device.soc is not None:
        return f"{100 * device.soc:.0f} % charged"
    if device.temperature_c is not None:
        return f"{device.temperature_c:.1f} °C"
    if device.plugged is not None:
        return f"{figure(device.charged_kwh, 1)} kWh in" if device.plugged else "no car"
    return "" if device.ok else "silent"


def _trend(player: Player) -> Text:
    """The meter's recent power, lit where an order ran."""
    count = len(player.telemetry) // _TREND_STRIDE
    recent = [player.telemetry[i * _TREND_STRIDE] for i in range(max(count - _TREND_POINTS, 0), count)]
    points = [(t.grid_kw, t.ordered_kw) for t in recent if t.grid_kw is not None]
    low_kw = min((kw for kw, _ in points), default=0.0)
    span_kw = max(max((kw for kw, _ in points), default=0.0) - low_kw, 2.0)
    top = len(_BARS) - 1
    bars = ((_BARS[round((kw - low_kw) / span_kw * top)], "cyan" if ordered else "dim") for kw, ordered in points)
    return Text.assemble(*bars)


def deliveries_table(site: Site, reports: Sequence[DeliveryReport]) -> Table:
    grid = table("order", "time", "moved", "kW", "ordered\nkWh", "metered\nkWh", "error\n%", "", text_columns=3)
    for report in reports:
        grid.add_row(
            report.id,
            f"{report.start.astimezone(site.site.timezone):%H:%M}",
            ", ".join(_kinds_moved(site, report)),
            f"{report.power_kw:g} {'↑' if report.direction.value == 'up' else '↓'}",
            figure(report.ordered_kwh),
            figure(report.delivered_kwh),
            figure(100 * (report.delivered_kwh / report.ordered_kwh - 1), 1),
            Text("pass", "green") if report.passed else Text("FAIL", "red"),
        )
    return grid


def _kinds_moved(site: Site, report: DeliveryReport) -> list[str]:
    """The labels of the kinds of device that took part in an order, the largest part first."""
    totals_kwh = dict.fromkeys(DEVICE_KINDS, 0.0)
    for name, energy_kwh in report.devices_kwh.items():
        totals_kwh[site.devices[name].kind] += energy_kwh
    largest_first = sorted(totals_kwh, key=totals_kwh.__getitem__, reverse=True)
    return [DEVICE_KINDS[kind].label for kind in largest_first if totals_kwh[kind] > _TOOK_PART * report.ordered_kwh]
