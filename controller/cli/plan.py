"""`gridkeel plan`."""

import json
from datetime import UTC, datetime
from pathlib import Path
from typing import Annotated, Any, Literal
from zoneinfo import ZoneInfo

import typer

from controller.cli.common import (
    JsonFlag,
    SiteArgument,
    print_json,
    print_warnings,
)
from controller.reports.terminal import console, figure, say, table
from drivers.common.errors import InputError

_UNITS = {"power_kw": "kW", "soc": "SOC %", "temperature_c": "°C"}
_MAX_DEVICES = 6


def plan(
    site_file: SiteArgument,
    at: Annotated[str, typer.Option(metavar="TIME", help="ISO time; without an offset, local to the site.")] = "now",
    hours: Annotated[float, typer.Option(help="The length of the horizon.")] = 24,
    order: Annotated[list[Path] | None, typer.Option(metavar="FILE", help="An order, as JSON. Repeatable.")] = None,
    award: Annotated[list[Path] | None, typer.Option(metavar="FILE", help="An award, as JSON. Repeatable.")] = None,
    exact: Annotated[bool, typer.Option("--exact", help="Keep every slot integer.")] = False,
    as_json: JsonFlag = False,
) -> None:
    """Solve once from the site's initial states, without devices."""
    from controller import api

    site = api.load_site(site_file)
    orders, awards = _messages(order or [], "order"), _messages(award or [], "award")
    start = _time(at, site.site.timezone)
    document = api.plan(site, start, hours=hours, orders=orders, awards=awards, exact=exact)
    if as_json:
        print_json(document)
    else:
        _show(document, site.site.timezone)
    print_warnings(document["warnings"])


def _time(text: str, zone: ZoneInfo) -> datetime:
    try:
        stamp = datetime.now(UTC) if text == "now" else datetime.fromisoformat(text.strip().upper())
    except ValueError:
        stamp = None
    if stamp is None or not 1970 < stamp.year < 3000:
        raise InputError(f'--at: "{text}" is not a time; write it as 2026-01-31T13:00 or 2026-01-31T11:00Z')
    is_ambiguous = stamp.replace(tzinfo=zone).utcoffset() != stamp.replace(tzinfo=zone, fold=1).utcoffset()
    if stamp.tzinfo is None and is_ambiguous:
        raise InputError(f"--at: the clocks change at {text} in {zone}; add the offset from UTC")
    return stamp


def _messages(paths: list[Path], kind: Literal["order", "award"]) -> list[dict[str, Any]]:
    """Each file holds one message or a list of them."""
    from controller.wire.inbound import Malformed, parse_request
    from drivers.common.tomlfile import MAX_BYTES, decode, read_bytes

    messages = []
    for path in paths:
        try:
            content = json.loads(decode(read_bytes(path, MAX_BYTES)))
        except (ValueError, RecursionError) as error:
            raise InputError(f"{path}: not JSON: {error}; write the {kind} as it is sent over MQTT") from None
        for message in content if isinstance(content, list) else [content]:
            request = parse_request(kind, json.dumps(message).encode(), 0.0)
            if isinstance(request, Malformed):
                raise InputError(f"{path}: {request.reason}")
            messages.append(message)
    return messages


def _cell(key: str, value: float | None) -> str:
    return figure(100 * value, 0) if key == "soc" and value is not None else figure(value, 1)


def _show(document: dict[str, Any], zone: ZoneInfo) -> None:
    slots = document["slots"]
    times = [f"{datetime.fromisoformat(slot['start']).astimezone(zone):%a %H:%M}" for slot in slots]
    names = list(slots[0]["devices"])[:_MAX_DEVICES]
    columns = [(n, key) for n in names for key in _UNITS if any(key in slot["devices"][n] for slot in slots)]
    city = zone.key.rpartition("/")[2]
    grid = table(f"\n{city}", "buy\n/kWh", "grid\nkW", "base\nkW", *(f"{n}\n{_UNITS[key]}" for n, key in columns))
    for time, slot in zip(times, slots, strict=True):
        site_cells = figure(slot["buy_per_kwh"], 3), figure(slot["grid_kw"], 1), figure(slot["baseline_kw"], 1)
        grid.add_row(time, *site_cells, *(_cell(key, slot["devices"][name].get(key)) for name, key in columns))
    console().print(grid)
    why = table("device", "from", "why", text_columns=3)
    for name in names:
        reasons = [slot["devices"][name]["reason"] for slot in slots]
        for index, reason in enumerate(reasons):
            if index == 0 or reason.partition(":")[0] != reasons[index - 1].partition(":")[0]:
                why.add_row("" if index else name, times[index], reason)
    if names:
        console().print(why)
    if hidden := len(slots[0]["devices"]) - len(names):
        say(f"{hidden} more devices are in the output of --json.")
    if "peak_kw" in document:
        say(f"The month's peak ends at {document['peak_kw']:.1f} kW, which adds {document['peak_cost']:.2f}.")
    if "carbon_kg" in document:
        say(f"Imports less exports come to {document['carbon_kg']:.1f} kg of CO2.")
    cost = f"{document['cost']:.2f} {document['currency']}"
    say(f"Energy and wear cost {cost}. The plan is {document['status']}, after {document['seconds']:.2f} s.")
    for s in document["shortfalls"]:
        say(f"Shortfall: {s['device']}, {s['kind'].replace('_', ' ')}, {s['amount']:.2f} {s['unit']}", style="yellow")
