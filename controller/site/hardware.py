"""The site's devices as the drivers need them. Only commands that reach hardware ask for this."""

from controller.site.model import Site
from drivers.errors import InputError
from drivers.fleet import Device
from drivers.profile import Profile, load_profile


def profile_of(site: Site, name: str) -> Profile:
    spec, key = site.devices[name], f"devices.{name}"
    if spec.profile is None:
        raise site.error(f"{key}.profile", "is missing; name the device's profile (see docs/devices.md)")
    try:
        profile = load_profile(spec.profile, site.folder)
    except InputError as error:
        raise site.error(f"{key}.profile", str(error)) from None
    if profile.kind != spec.kind:
        raise site.error(f"{key}.profile", f"{profile.name} is for a {profile.kind}; name one for a {spec.kind}")
    try:
        profile.check_options(spec.options)
    except InputError as error:
        option, _, problem = str(error).partition(": ")
        raise site.error(f"{key}.options.{option}", problem) from None
    return profile


def devices_of(site: Site) -> list[Device]:
    if not site.network().grid_meters:
        raise site.error("devices", 'lacks a grid meter; give each connection point a device with kind = "meter"')
    devices = []
    taken: dict[object, str] = {}
    for name, spec in site.devices.items():
        profile = profile_of(site, name)
        if spec.modbus is None:
            raise site.error(f"devices.{name}.modbus", 'is missing; add modbus = "tcp://HOST:PORT/UNIT"')
        place = spec.modbus.endpoint, profile.unit if spec.modbus.unit is None else spec.modbus.unit
        role = spec.kind if profile.name.startswith("sunspec") else None  # one SunSpec unit may hold several
        if other := taken.get((place, role)):
            raise site.error(f"devices.{name}.modbus", f"{other} has this address; change the port or the unit id")
        taken[place, role] = name
        devices.append(Device(name, profile, spec.modbus, spec.rated_kw, spec.options))
    return devices
