"""A whole protocol in one module. Its devices are entries in a dictionary, and draw what they are told."""

import asyncio
from dataclasses import dataclass
from typing import ClassVar

from drivers.common.tomlfile import validate_toml
from drivers.expiry import ExpiringCommand, command_lifetime_s
from drivers.findings import Finding
from drivers.plausibility import Plausibility
from drivers.profile import Profile, ProfileHeader
from drivers.protocol import DeviceProtocol
from drivers.signals import Reading


@dataclass(frozen=True)
class MemoryAddress:
    protocol: ClassVar[str] = "memory"
    key: str

    def __str__(self):
        return f"memory:{self.key}"


class MemoryProfile(Profile):
    @property
    def traits(self):
        return self.file.traits(reads=("power_kw", "temperature_c"), is_steerable=True)


class MemoryTransport:
    is_simulator = True  # a real transport says so only once its peer has
    previews_writes = False
    extra_release_s = 0.0

    def __init__(self, device, context, power_kw):
        self.name, self.device_ids = str(device.address), [device.id]
        self._id, self._key = device.id, device.address.key
        self._context, self._power_kw = context, power_kw
        self._wanted = ExpiringCommand(device.id, context.timer, command_lifetime_s(context.period_s))
        self._plausibility = Plausibility(device.id, device.profile.kind, device.rated_kw)
        self._period_s, self._on_reading = context.period_s, None
        self._wake, self._is_stopping = asyncio.Event(), False

    async def run(self, on_first_round):
        self._exchange()
        on_first_round()
        while not self._is_stopping:
            await self._context.timer.wait(self._wake, self._period_s)
            self._wake.clear()
            self._exchange()

    def _exchange(self):
        if self._key not in self._power_kw:
            self._context.report(self._id, "is unplugged")
            return
        now_s = self._context.timer.monotonic()
        self._wanted.expire(now_s)
        self._power_kw[self._key] = self._wanted.command.power_kw if self._wanted.command else 0.0
        self._context.readings[self._id] = self._plausibility.sift(Reading(now_s, self._power_kw[self._key]))
        self._context.report(self._id, None)
        if self._on_reading:
            self._on_reading()

    def command(self, device_id, command):
        if self._wanted.set(command):
            self._wake.set()

    def poll_faster(self, device_id, period_s, on_reading):
        self._period_s, self._on_reading = period_s or self._context.period_s, on_reading
        self._wake.set()

    def stop(self):
        self._wanted.set(None)
        self._is_stopping = True
        self._wake.set()

    def held(self):
        return [self._id] if self._power_kw.get(self._key) else []


class MemoryProtocol(DeviceProtocol):
    def __init__(self):
        self.power_kw = {}

    def parse_address(self, url):
        return MemoryAddress(url.removeprefix("memory:"))

    def build_profile(self, path, data, is_shipped):
        return MemoryProfile(path.stem, validate_toml(path, data, ProfileHeader), is_shipped)

    def transports(self, devices, context):
        return [MemoryTransport(device, context, self.power_kw) for device in devices]

    async def probe(self, devices, wanted, timer, meter_kw):
        now_s = timer.monotonic()
        return {d.id: Finding(Reading(now_s, self.power_kw[d.address.key])) for d in devices if d.id in wanted}


PROTOCOL = MemoryProtocol()
