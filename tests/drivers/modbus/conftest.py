from collections.abc import AsyncIterator
from dataclasses import replace

import pytest

from drivers.modbus import bus
from tests.drivers.modbus.bus_mock import Bus
from tests.drivers.modbus.rig import Rig


@pytest.fixture
async def rig() -> AsyncIterator[Rig]:
    rig = Rig()
    yield rig
    await rig.close()


@pytest.fixture
def short_timeout(monkeypatch: pytest.MonkeyPatch) -> None:
    pace_of = bus.pace_of
    monkeypatch.setattr(bus, "pace_of", lambda device: replace(pace_of(device), timeout_s=0.25))


@pytest.fixture
async def plug(rig, tmp_path):
    """Starts a `Bus`, which outlives the rig's fleet."""
    buses = []

    async def plug(scheme, units):
        buses.append(Bus(scheme, tmp_path, units))
        await buses[-1].plug()
        return buses[-1]

    yield plug
    await rig.stop()
    for each in buses:
        each.unplug()
