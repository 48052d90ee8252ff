"""The site's devices as the drivers need them. Only commands that reach hardware ask for this."""

from collections.abc import Iterator
from dataclasses import dataclass

from controller.site.charger import ChargerSpec
from controller.site.model import ControlTable, Site
from controller.site.thermal import WaterHeaterSpec
from drivers.common.errors import InputError
from drivers.findings import Clash
from drivers.profile import Profile
from drivers.registry import find_clashes, load_profile
from drivers.transport import Device

_LONGEST_PERIOD_S = 10  # that control.period_s may be


@dataclass(frozen=True, slots=True)
class HardwareProblem:
    """Something in a site file that its hardware cannot do. One that is not fatal is a warning."""

    key: str
    message: str
    is_fatal: bool = True

    @classmethod
    def of_clash(cls, clash: Clash, is_fatal: bool = True) -> "HardwareProblem":
        """Names the key of the site file that has to change."""
        key = f"options.{clash.option}" if clash.option else "modbus"
        return cls(f"devices.{clash.device_id}.{key}", clash.problem, is_fatal)

    def __str__(self) -> str:
        return f"{self.key}: {self.message}"


def profile_of(site: Site, name: str) -> Profile:
    """A device's profile, checked against its kind and its options. Raises InputError."""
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
    """Raises InputError unless it has both a profile and an address, of one protocol."""
    spec, profile = site.devices[name], profile_of(site, name)
    if spec.modbus is None:
        raise site.error(f"devices.{name}.modbus", 'is missing; add modbus = "tcp://HOST:PORT/UNIT"')
    if spec.modbus.protocol != profile.file.protocol:
        problem = f"{profile.name} needs an address of the protocol {profile.file.protocol}; change one of the two"
        raise site.error(f"devices.{name}.modbus", problem)
    options = dict(spec.options)
    if isinstance(spec, ChargerSpec) and spec.phase_switching and "phase_switching" in profile.file.options:
        options["phase_switching"] = True  # so that the driver saves the charger's own setting, and puts it back
    return Device(name, profile, spec.modbus, spec.rated_kw, options)


def addressed_devices(site: Site) -> list[Device]:
    """Those that have both a profile and an address, in a site that may be half written."""
    return [device_of(site, name) for name, spec in site.devices.items() if None not in (spec.profile, spec.modbus)]


def devices_of(site: Site) -> list[Device]:
    """Every device of a site that is ready to run. Raises InputError."""
    if not site.network().grid_meters:
        raise site.error("devices", 'lacks a grid meter; give each connection point a device with kind = "meter"')
    devices = [device_of(site, name) for name in site.devices]
    for problem in (*profile_mismatches(site), *map(HardwareProblem.of_clash, find_clashes(devices))):
        if problem.is_fatal:
            raise site.error(problem.key, problem.message)
    return devices


def profile_mismatches(site: Site) -> Iterator[HardwareProblem]:
    """Where the site file asks of a device what its profile cannot give."""
    period_s, grid_meters = site.control.period_s, site.network().grid_meters
    modulating = {name for name, spec in site.specs(WaterHeaterSpec).items() if spec.modulating}
    network = site.network()
    for name in network.house_rules:
        if (node := network.node_of[name]).parent and node.meter is None:
            problem = f"its house rules are judged at the meter of {node.name}, who has none; add one"
            yield HardwareProblem(f"devices.{name}", problem)
    for name, spec in site.devices.items():
        if spec.profile is None:
            continue
        profile = profile_of(site, name)
        traits = profile.traits
        if traits.is_on_off and name in modulating:
            problem = f"{profile.name} can only switch the heater on and off; set modulating = false"
            yield HardwareProblem(f"devices.{name}.modulating", problem)
        if isinstance(spec, ChargerSpec) and spec.phase_switching and not traits.switches_phases:
            problem = f"{profile.name} cannot switch phases, so {name} stays on three; remove this key"
            yield HardwareProblem(f"devices.{name}.phase_switching", problem, is_fatal=False)
        if traits.estimates_power and name in site.mfrr.metered:
            problem = f"{profile.name} only estimates the power of {name}, which proves no delivery; take it out"
            yield HardwareProblem("reserves.mfrr.metered", problem)
        # Keep-alives have a timer of their own, but after a missed reply they wait for the next poll.
        watchdog_s = traits.watchdog_s
        if traits.is_steerable and watchdog_s and 2 * period_s > watchdog_s:
            problem = f"at {period_s:g} s, one missed reply lets the {watchdog_s:g} s watchdog of {name} run out"
            advice = f"lower it to {watchdog_s / 2:g} or less"
            yield HardwareProblem("control.period_s", f"{problem}; {advice}", is_fatal=period_s >= watchdog_s)
        if name in grid_meters and traits.refresh_s > max(period_s, 1.0):
            yield _slow_grid_meter(name, profile, site.control)


def _slow_grid_meter(name: str, profile: Profile, control: ControlTable) -> HardwareProblem:
    refresh_s, period_s = profile.traits.refresh_s, control.period_s
    problem = f"{profile.name} may be polled only every {refresh_s:g} s, and the control loop needs the grid meter"
    advice = "use a faster meter"
    if refresh_s <= _LONGEST_PERIOD_S:
        advice += f", or set control.period_s = {refresh_s:g}"
    goes_stale = refresh_s > control.stale_s
    return HardwareProblem(f"devices.{name}.profile", f"{problem} every {period_s:g} s; {advice}", is_fatal=goes_stale)
