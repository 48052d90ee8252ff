import socket

import pytest
from pymodbus.client import AsyncModbusTcpClient

from drivers.errors import InputError
from simulators.server import serve
from simulators.world import World
from tests.simulators.bench import AC, METER, START_S, TANK, HandClock, bench_of, site_of


def serving(devices, **options):
    site = site_of(devices)
    return serve(site, World(site, START_S), HandClock(), **options)


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]


async def test_server_says_that_it_is_a_simulator():
    async with bench_of(METER) as bench:
        assert (await bench.client.read_device_information()).information[0] == b"Gridkeel simulator"


async def test_units_share_an_endpoint_and_the_port_is_freed_at_the_end():
    port = free_port()
    url = f"tcp://127.0.0.1:{port}"
    async with (
        serving({"tank": {**TANK, "modbus": url}, "ac": {**AC, "modbus": f"{url}/7"}}) as addresses,
        AsyncModbusTcpClient("127.0.0.1", port=port) as client,
    ):
        assert [(a.endpoint.port, a.unit) for a in addresses.values()] == [(port, 1), (port, 7)]
        assert (await client.read_holding_registers(1001, device_id=1)).registers == [500]
        assert (await client.read_holding_registers(5, device_id=7)).registers == [210]
        assert (await client.read_holding_registers(5, device_id=8)).exception_code == 11
    socket.create_server(("127.0.0.1", port)).close()


async def test_free_ports_are_one_for_each_device():
    async with serving({"tank": TANK, "ac": AC}, free_ports=True) as addresses:
        assert len({address.endpoint for address in addresses.values()}) == 2


async def test_port_in_use_names_the_key():
    with socket.create_server(("127.0.0.1", 0)) as taken:
        tank = {**TANK, "modbus": f"tcp://127.0.0.1:{taken.getsockname()[1]}"}
        with pytest.raises(InputError, match=r"devices\.tank\.modbus: .* is in use"):
            async with serving({"tank": tank}):
                pass


async def test_two_devices_cannot_have_one_address():
    url = f"tcp://127.0.0.1:{free_port()}"
    with pytest.raises(InputError, match=r"devices\.ac\.modbus: tank has this address"):
        async with serving({"tank": {**TANK, "modbus": url}, "ac": {**AC, "modbus": f"{url}/1"}}):
            pass


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({}, "modbus: is missing"),
        ({"modbus": "tcp://192.0.2.1:5020/1"}, "modbus: .* not a loopback address.*--any-host"),
        ({"profile": None}, 'profile: is missing; add profile = "mypv-elwa2"'),
        ({"profile": "mypv-elwa"}, 'profile: .* has no simulator; did you mean "mypv-elwa2"'),
        ({"profile": "intesis"}, 'profile: .* not "water_heater"; use one of: mypv-elwa2'),
    ],
)
async def test_site_that_cannot_be_served_is_refused_before_anything_listens(change, message, monkeypatch):
    monkeypatch.setattr("simulators.server.Line", None)
    with pytest.raises(InputError, match=rf"devices\.tank\.{message}"):
        async with serving({"tank": {**TANK, **change}}):
            pass
