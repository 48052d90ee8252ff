"""Reads a site's devices once and weighs what they say, as `gridkeel probe` does."""

import fcntl
from collections.abc import Sequence

from controller.clock import Clock
from controller.journal.journal import journal_path
from controller.site.hardware import addressed_devices, clashes
from controller.site.model import Site
from controller.site.signs import sign_hints
from drivers.fleet import bus_problem
from drivers.probe import Finding, probe
from drivers.tomlfile import suggest

_MENDS = {
    "profile": "name one (`gridkeel profiles` lists them)",
    "modbus": 'add modbus = "tcp://HOST:PORT/UNIT"',
}
_NEEDS = {
    "meter": ("power_kw",),
    "battery": ("power_kw", "soc"),
    "ev_charger": ("power_kw", "plugged"),
    "water_heater": ("temperature_c",),
    "air_conditioner": ("temperature_c",),
}
"""PV is left out: an inverter that sleeps gives nothing."""


async def survey(site: Site, names: Sequence[str] = ()) -> dict[str, Finding]:
    """Of the named devices, or of all. Raises InputError."""
    for name in names:
        if name not in site.devices:
            mend = suggest(name, site.devices) if site.devices else "add it"
            raise site.error("devices", f'there is no device "{name}"; {mend}')
    if not site.devices:
        raise site.error("devices", "there are none to read; add a [devices.ID] table")
    wanted, devices = list(dict.fromkeys(names or site.devices)), addressed_devices(site)
    if problem := bus_problem(devices):
        raise site.error(f"devices.{problem[0]}.modbus", problem[1])
    found = await probe(devices, wanted, Clock(), _meter_limits_kw(site))
    findings = {name: found.get(name) or _unaddressed(site, name) for name in wanted}
    measured_kw = {}
    for device in devices:
        if (finding := found.get(device.id)) is None or (reading := finding.reading) is None:
            continue
        if reading.power_kw is not None and not device.profile.estimates_power and "power_kw" not in finding.doubted:
            measured_kw[device.id] = reading.power_kw
        for key in _NEEDS.get(device.profile.kind, ()):
            if getattr(reading, key) is None and key not in finding.doubted:
                finding.hints.append(f"it answers, but gives no {key}, which the daemon needs; check the device")
    for name, hint in sign_hints(site, devices, measured_kw):
        findings[name].hints.append(hint)
    for clash in clashes(site, devices):
        for name in wanted:
            if clash.key == f"devices.{name}.modbus" or clash.key.startswith(f"devices.{name}.options."):
                findings[name].hints.append(str(clash))
    return findings


def is_daemon_running(site: Site) -> bool:
    """By the lock beside its journal. Nothing is created, and the lock is not kept."""
    try:
        with journal_path(site).with_suffix(".lock").open() as lock:
            fcntl.flock(lock, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except OSError as error:
        return isinstance(error, BlockingIOError)
    return False


def _unaddressed(site: Site, name: str) -> Finding:
    keys = [key for key in _MENDS if getattr(site.devices[name], key) is None]
    return Finding(error=". ".join(f"devices.{name}.{key}: is missing; {_MENDS[key]}" for key in keys))


def _meter_limits_kw(site: Site) -> dict[str, float]:
    """The most that could flow through each meter whose import limit is a plain number."""
    limits_kw, network = {}, site.network()
    for node in network.nodes.values():
        limit = (site.members.get(node.name) or site.connections.get(node.name) or site.site).import_limit_kw
        if node.meter and limit is not None and limit.value:
            rated_kw = (site.devices[name].rated_kw or 0.0 for each in network.behind(node) for name in each.devices)
            limits_kw[node.meter] = limit.value * limit.scale + sum(rated_kw)
    return limits_kw
