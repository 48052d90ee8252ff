"""The protocols that Gridkeel speaks, and the entry points that hand each request to the right one."""

import asyncio
from collections.abc import Collection, Hashable, Mapping, Sequence
from functools import cache
from importlib import import_module
from pathlib import Path
from typing import NamedTuple, cast

from drivers.common.errors import InputError
from drivers.common.tomlfile import parse_toml, suggest
from drivers.findings import Clash, Finding
from drivers.profile import DEFAULT_PROTOCOL, Profile
from drivers.protocol import DeviceProtocol
from drivers.signals import Timer
from drivers.transport import Device, DeviceAddress, Transport, TransportContext


class Registration(NamedTuple):
    """Where to find a protocol. It is imported only when a site file or a profile asks for it."""

    module: str
    """Has a `DeviceProtocol` named PROTOCOL."""
    schemes: tuple[str, ...]
    """How its addresses begin."""


PROTOCOLS = {
    "modbus": Registration("drivers.modbus.protocol", schemes=("tcp", "rtu+tcp", "rtu")),
}
"""By the name that a profile gives in its `protocol` key."""

_SHIPPED = Path(__file__).with_name("profiles")


def parse_address(url: str) -> DeviceAddress:
    """Raises ValueError with advice for the user. An unknown scheme is left to the default protocol to explain."""
    scheme = url.strip().partition(":")[0].lower()
    name = next((name for name, entry in PROTOCOLS.items() if scheme in entry.schemes), DEFAULT_PROTOCOL)
    return _protocol(name).parse_address(url)


def shipped_names() -> list[str]:
    """The profiles that come with Gridkeel."""
    return sorted(path.stem for path in _SHIPPED.glob("*.toml"))


def load_profile(name: str, folder: Path) -> Profile:
    """A shipped profile, or a path ending in .toml, taken from `folder`. Raises InputError."""
    if name.endswith(".toml") and "\0" not in name:
        return _load(folder / name, is_shipped=False)
    return _load_shipped(name)


def find_clashes(devices: Sequence[Device]) -> list[Clash]:
    """Where devices would get in each other's way, such as two at one address."""
    return [clash for protocol, own in _by_protocol(devices) for clash in protocol.clashes(own)]


def enclosure_of(device: Device) -> Hashable:
    """Equal for devices in one enclosure, such as the PV and the battery of a hybrid inverter."""
    return _protocol(device.address.protocol).enclosure_of(device)


async def probe(
    devices: Sequence[Device], wanted: Collection[str], timer: Timer, meter_kw: Mapping[str, float]
) -> dict[str, Finding]:
    """Read the `wanted` ones once, and write nothing. `meter_kw` is each meter's maximum power, where known."""
    probes = (protocol.probe(own, wanted, timer, meter_kw) for protocol, own in _by_protocol(devices))
    return {name: finding for found in await asyncio.gather(*probes) for name, finding in found.items()}


def transports_for(devices: Sequence[Device], context: TransportContext) -> list[Transport]:
    """Transports that serve each device once between them."""
    return [transport for protocol, own in _by_protocol(devices) for transport in protocol.transports(own, context)]


def _protocol(name: str) -> DeviceProtocol:
    return cast(DeviceProtocol, import_module(PROTOCOLS[name].module).PROTOCOL)


def _by_protocol(devices: Sequence[Device]) -> list[tuple[DeviceProtocol, list[Device]]]:
    groups: dict[str, list[Device]] = {}
    for device in devices:
        groups.setdefault(device.address.protocol, []).append(device)
    return [(_protocol(name), own) for name, own in groups.items()]


@cache
def _load_shipped(name: str) -> Profile:
    if name not in (names := shipped_names()):
        raise InputError(f'"{name}" is neither a shipped profile nor a .toml file; {suggest(name, names)}')
    return _load(_SHIPPED / f"{name}.toml", is_shipped=True)


def _load(path: Path, is_shipped: bool) -> Profile:
    data = parse_toml(path)
    name = str(data.get("protocol", DEFAULT_PROTOCOL))
    if name not in PROTOCOLS:
        raise InputError(f'{path}: protocol: "{name:.60}" is not known; {suggest(name, PROTOCOLS)}')
    profile = _protocol(name).build_profile(path, data, is_shipped)
    try:
        profile.check_options({key: option.default for key, option in profile.file.options.items()})
    except InputError as error:
        raise InputError(f"{path}: options.{error} (its default)") from None
    return profile
