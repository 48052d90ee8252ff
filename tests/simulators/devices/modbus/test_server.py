import asyncio
import os
import socket

import pytest
from pymodbus.client import AsyncModbusSerialClient, AsyncModbusTcpClient

from drivers.common.errors import InputError
from simulators.devices.modbus.server import serve
from simulators.physics.world import World
from tests.simulators.bench import AC, BATTERY, CAR, METER, START_S, TANK, HandClock, bench_of, site_of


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
        ({"modbus": "rtu:///dev/gridkeel-none?unit=1"}, "modbus: .* is under /dev.*name a new path"),
        ({"profile": "wirenboard-relay", "options": {"sensor_unit": 1}}, "options.sensor_unit: 1 is the unit"),
        ({"profile": None}, 'profile: is missing; add profile = "mypv-elwa2"'),
        ({"profile": "mypv-elwa"}, 'profile: .* has no simulator; did you mean "mypv-elwa2"'),
        ({"profile": "intesis"}, 'profile: .* not "water_heater"; use one of: mypv-elwa2'),
    ],
)
async def test_site_that_cannot_be_served_is_refused_before_anything_listens(change, message, monkeypatch):
    monkeypatch.setattr("simulators.devices.modbus.server.Line", None)
    with pytest.raises(InputError, match=rf"devices\.tank\.{message}"):
        async with serving({"tank": {**TANK, **change}}):
            pass


async def test_profile_file_of_the_user_is_left_out_and_the_rest_is_served():
    async with serving({"tank": {**TANK, "profile": "my-heater.toml"}, "ac": AC}, free_ports=True) as addresses:
        assert list(addresses) == ["ac"]


async def test_victron_has_two_units_on_its_port():
    async with bench_of({**BATTERY, "profile": "victron-ess", "options": {"inverter_unit": 242}}) as bench:
        assert bench.servers["it"].unit == 100
        assert (await bench.client.read_input_registers(843, device_id=100)).registers == [50]
        assert (await bench.client.read_holding_registers(30, device_id=242)).registers == [500]
        assert (await bench.client.read_holding_registers(30, device_id=227)).exception_code == 11


async def test_webasto_takes_one_connection():
    async with bench_of({**CAR, "profile": "webasto-next"}) as bench:
        reader, writer = await asyncio.open_connection("127.0.0.1", bench.servers["it"].endpoint.port)
        assert await asyncio.wait_for(reader.read(), 5) == b""
        writer.close()
        assert (await bench.client.read_holding_registers(1004, device_id=255)).registers == [3]


async def test_rtu_over_tcp_ignores_unknown_units_and_bad_checksums():
    port = free_port()
    async with serving({"grid": {**METER, "modbus": f"rtu+tcp://127.0.0.1:{port}/1"}}):
        reader, writer = await asyncio.open_connection("127.0.0.1", port)
        writer.write(bytes.fromhex("02 04 0000 0002 71F8  01 04 0046 0002 0000"))
        await asyncio.sleep(0.05)
        writer.write(bytes.fromhex("01 04 0000 0002 71CB"))
        assert (await asyncio.wait_for(reader.readexactly(9), 5))[:7] == bytes.fromhex("01 04 04 4366 0000")
        writer.close()


async def test_serial_bus_carries_several_units_and_its_link_is_removed(tmp_path):
    bus = tmp_path / "bus"
    bus.symlink_to("/dev/pts/999999")  # as a killed simulator leaves it
    relay = {**TANK, "profile": "wirenboard-relay", "modbus": f"rtu://{bus}?unit=5"}
    devices = {"tank": relay, "ac": {**AC, "modbus": f"rtu://{bus}?unit=7"}}
    async with serving(devices), AsyncModbusSerialClient(str(bus), baudrate=9600) as client:
        assert not (await client.write_coils(0, [True, False, True], device_id=5)).isError()
        assert not (await client.write_coil(2, False, device_id=5)).isError()
        assert (await client.read_coils(0, count=3, device_id=5)).bits[:3] == [True, False, False]
        assert (await client.read_input_registers(7, device_id=2)).registers == [800]
        assert (await client.read_discrete_inputs(16, count=2, device_id=2)).bits[:2] == [True, False]
        assert (await client.read_holding_registers(5, device_id=7)).registers == [210]
        assert (await client.read_device_information(device_id=7)).information[0] == b"Gridkeel simulator"
        with pytest.raises(InputError, match="exists, and is not a link that a stopped simulator left"):
            async with serving(devices):
                pass
    assert not os.path.lexists(bus)


@pytest.mark.parametrize(
    ("name", "message"), [("notes", "exists"), ("link", "exists"), ("no/bus", "cannot make a link")]
)
async def test_serial_path_that_is_not_ours_is_left_alone(tmp_path, name, message):
    (tmp_path / "notes").write_text("mine")
    (tmp_path / "link").symlink_to(tmp_path / "gone")
    with pytest.raises(InputError, match=rf"devices\.ac\.modbus: .*{message}"):
        async with serving({"ac": {**AC, "modbus": f"rtu://{tmp_path / name}"}}):
            pass
    assert (tmp_path / "notes").read_text() == "mine"
    assert (tmp_path / "link").readlink() == tmp_path / "gone"
