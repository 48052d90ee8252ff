"""The site's devices as the drivers need them. Only commands that reach hardware ask for this."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations

from controller.site.model import Site
from controller.site.thermal import WaterHeaterSpec
from drivers.common.errors import InputError
from drivers.fleet import Device
from drivers.modbus.bus import bus_problem, by_bus, unit_of
from drivers.modbus.probe_units import spans_by_unit, unit_option
from drivers.modbus.profile import Profile, load_profile


@dataclass(frozen=True, slots=True)
class Objection:
    """Something in a site file that its hardware cannot do, or may not."""

    key: str
    problem: str
    is_fatal: bool = True

    def __str__(self) -> str:
        return f"{self.key}: {self.problem}"


def profile_of(site: Site, name: str) -> Profile:
    spec, key = site.devices[name], f"devices.{name}"
    if spec.profile is None:
        raise site.error(f"{key}.profile", "is missing; name the device's profile (`gridkeel profiles` lists them)")
    try:
        profile = load_profile(spec.profile, site.folder)
    except InputError as error:
        raise site.error(f"{key}.profile", str(error)) from None
    if profile.kind != spec.profile_kind:
        raise site.error(
            f"{key}.profile", f"{profile.name} is for a {profile.kind}; name one for a {spec.profile_kind}"
        )
    try:
        profile.check_options(spec.options)
    except InputError as error:
        option, _, problem = str(error).partition(": ")
        raise site.error(f"{key}.options.{option}", problem) from None
    return profile


def device_of(site: Site, name: str) -> Device:
    spec, profile = site.devices[name], profile_of(site, name)
    if spec.modbus is None:
        raise site.error(f"devices.{name}.modbus", 'is missing; add modbus = "tcp://HOST:PORT/UNIT"')
    return Device(name, profile, spec.modbus, spec.rated_kw, spec.options)


def addressed_devices(site: Site) -> list[Device]:
    """Those that have both a profile and an address, in a site that may be half written."""
    return [device_of(site, name) for name, spec in site.devices.items() if None not in (spec.profile, spec.modbus)]


def devices_of(site: Site) -> list[Device]:
    if not site.network().grid_meters:
        raise site.error("devices", 'lacks a grid meter; give each connection point a device with kind = "meter"')
    devices = [device_of(site, name) for name in site.devices]
    for objection in (*misfits(site), *clashes(site, devices)):
        if objection.is_fatal:
            raise site.error(objection.key, objection.problem)
    return devices


def has_optional_watchdog(profile: Profile) -> bool:
    """Whether a device may lack, or refuse, a register that arms it."""
    takes = (step for control in profile.file.control for step in control.take)
    return profile.watchdog_s is not None and any(step.optional for step in takes)


def misfits(site: Site) -> Iterator[Objection]:
    """Where the site file asks of a device what its profile cannot give."""
    period_s, grid_meters = site.control.period_s, site.network().grid_meters
    modulating = {name for name, spec in site.specs(WaterHeaterSpec).items() if spec.modulating}
    for name, spec in site.devices.items():
        if spec.profile is None:
            continue
        profile = profile_of(site, name)
        if profile.is_on_off and name in modulating:
            problem = f"{profile.name} can only switch the heater on and off; set modulating = false"
            yield Objection(f"devices.{name}.modulating", problem)
        if profile.estimates_power and name in site.mfrr.metered:
            problem = f"{profile.name} only estimates the power of {name}, which proves no delivery; take it out"
            yield Objection("reserves.mfrr.metered", problem)
        # Keep-alives have a timer of their own, but after a missed reply they wait for the next poll.
        if profile.file.control and (watchdog_s := profile.watchdog_s) and 2 * period_s > watchdog_s:
            problem = f"at {period_s:g} s, one missed reply lets the {watchdog_s:g} s watchdog of {name} run out"
            is_fatal = period_s >= watchdog_s
            yield Objection("control.period_s", f"{problem}; lower it to {watchdog_s / 2:g} or less", is_fatal)
        if name in grid_meters and (poll_s := profile.file.modbus.poll_s) > max(period_s, 1.0):
            problem = f"{profile.name} may be polled only every {poll_s:g} s, and the control loop needs the grid meter"
            mend = "use a faster meter" + f", or set control.period_s = {poll_s:g}" * (poll_s <= 10)
            is_stale = poll_s > 3 * period_s + 2
            yield Objection(f"devices.{name}.profile", f"{problem} every {period_s:g} s; {mend}", is_stale)


def clashes(site: Site, devices: Sequence[Device]) -> Iterator[Objection]:
    """Where devices that share a connection get in each other's way."""
    if found := bus_problem(devices):
        yield Objection(f"devices.{found[0]}.modbus", found[1])
    for bus in by_bus(devices):
        spans = {device.id: spans_by_unit(device) for device in bus}
        for device in bus:
            if option := unit_option(device, unit_of(device)):
                problem = f"{unit_of(device)} is the unit id in its address too; give each of the two its own"
                yield Objection(f"devices.{device.id}.options.{option}", problem)
        for first, second in combinations(bus, 2):
            for unit in sorted(spans[first.id].keys() & spans[second.id].keys()):
                # One module may serve several devices, such as a relay for each of two tanks.
                is_other_channel = first.profile == second.profile and spans[first.id][unit] != spans[second.id][unit]
                if not is_other_channel and not _is_hybrid(site, first, second):
                    yield _unit_clash(first, second, unit)


def _unit_clash(first: Device, second: Device, unit: int) -> Objection:
    if unit == unit_of(first) == unit_of(second):
        problem = f"{first.id} has this address; change the port or the unit id"
        return Objection(f"devices.{second.id}.modbus", problem)
    if unit == unit_of(second):
        first, second = second, first
    option = unit_option(second, unit)
    key = f"devices.{second.id}.{f'options.{option}' if option else 'modbus'}"
    problem = f"{second.id} also uses unit {unit} at {second.address.endpoint}, as {first.id} does"
    return Objection(key, f"{problem}; give one of them another unit id")


def _is_hybrid(site: Site, *pair: Device) -> bool:
    """One inverter may hold PV, a battery and a meter."""
    kinds = {device.profile.kind for device in pair}
    if all(map(_is_sunspec, pair)) or kinds == {"pv", "battery"}:
        return len(kinds) == 2
    meters = [device for device in pair if device.profile.kind == "meter"]
    is_built_in = all(_is_sunspec(meter) or _is_own(site, meter.id) for meter in meters)
    return kinds in ({"meter", "pv"}, {"meter", "battery"}) and is_built_in


def _is_sunspec(device: Device) -> bool:
    return device.profile.name.startswith("sunspec")


def _is_own(site: Site, name: str) -> bool:
    return (site.devices[name].profile or "").endswith(".toml")
