"""Reads a site's devices once and checks what they report, as `gridkeel probe` does."""

import fcntl
from collections.abc import Iterator, Sequence

from controller.domain.clock import Clock
from controller.journal.journal import journal_path
from controller.runtime.hardware import HardwareProblem, addressed_devices
from controller.runtime.offline.signs import sign_hints
from controller.site.model import Site
from drivers.common.tomlfile import suggest
from drivers.findings import Finding
from drivers.kinds import KINDS
from drivers.registry import find_clashes, probe
from drivers.transport import Device

_ADVICE = {
    "profile": "name one (`gridkeel profiles` lists them)",
    "modbus": 'add modbus = "tcp://HOST:PORT/UNIT"',
}


async def probe_site(site: Site, names: Sequence[str] = ()) -> dict[str, Finding]:
    """Read the named devices, or all, and add the hints that take the whole site to see. Raises InputError."""
    for name in names:
        if name not in site.devices:
            advice = suggest(name, site.devices) if site.devices else "add it"
            raise site.error("devices", f'there is no device "{name}"; {advice}')
    if not site.devices:
        raise site.error("devices", "there are none to read; add a [devices.ID] table")
    wanted = list(dict.fromkeys(names or site.devices))
    devices = addressed_devices(site)
    clashes = find_clashes(devices)
    for clash in clashes:
        if clash.prevents_reading:
            raise site.error(HardwareProblem.of_clash(clash).key, clash.problem)
    found = await probe(devices, wanted, Clock(), _meter_limits_kw(site))
    findings = {name: found.get(name) or _unaddressed(site, name) for name in wanted}
    measured_kw = {}
    for device in devices:
        finding = found.get(device.id)
        if finding and finding.reading:
            finding.hints += _missing_value_hints(device, finding)
            if (power_kw := _measured_kw(device, finding)) is not None:
                measured_kw[device.id] = power_kw
    for name, hint in sign_hints(site, devices, measured_kw):
        findings[name].hints.append(hint)
    for clash in clashes:
        if clash.device_id in findings:
            findings[clash.device_id].hints.append(str(HardwareProblem.of_clash(clash)))
    return findings


def is_daemon_running(site: Site) -> bool:
    """Tells by the lock beside its journal. Nothing is created, and the lock is not kept."""
    try:
        with journal_path(site).with_suffix(".lock").open() as lock:
            fcntl.flock(lock, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except OSError as error:
        return isinstance(error, BlockingIOError)
    return False


def _measured_kw(device: Device, finding: Finding) -> float | None:
    """Its power, unless that is unknown, estimated or implausible."""
    if device.profile.traits.estimates_power or "power_kw" in finding.doubted or finding.reading is None:
        return None
    if finding.reading.power_kw is None and KINDS[device.profile.kind].only_consumes:
        return finding.raw_number("power_kw")  # the driver discards the power of a load that produces
    return finding.reading.power_kw


def _missing_value_hints(device: Device, finding: Finding) -> Iterator[str]:
    """What the daemon would go without, where no other hint says why."""
    raw_kw = finding.raw_number("power_kw")
    kind = KINDS[device.profile.kind]
    for key in ("power_kw", "soc", "temperature_c", "plugged"):
        if getattr(finding.reading, key) is not None or key in finding.doubted:
            continue
        if key == "power_kw" and raw_kw:
            advice = "check its rating in the site file, and the profile"
            yield f"the daemon would discard power_kw {raw_kw:g} as implausible; {advice}"
        elif key in kind.must_read and not kind.may_sleep:
            yield f"it answers, but gives no {key}, which the daemon needs; check the device"


def _unaddressed(site: Site, name: str) -> Finding:
    keys = [key for key in _ADVICE if getattr(site.devices[name], key) is None]
    return Finding(error=". ".join(f"devices.{name}.{key}: is missing; {_ADVICE[key]}" for key in keys))


def _meter_limits_kw(site: Site) -> dict[str, float]:
    """The most that could flow through each meter whose import limit is a plain number."""
    limits_kw = {}
    network = site.network()
    for node in network.nodes.values():
        limit = (site.members.get(node.name) or site.connections.get(node.name) or site.site).import_limit_kw
        if node.meter and limit is not None and limit.value:
            rated_kw = (site.devices[name].rated_kw or 0.0 for each in network.behind(node) for name in each.devices)
            limits_kw[node.meter] = limit.value * limit.scale + sum(rated_kw)
    return limits_kw
