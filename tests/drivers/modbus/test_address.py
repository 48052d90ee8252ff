"""Addresses, and which of them can share a bus."""

from pathlib import Path

import pytest

from drivers.common.endpoint import Endpoint
from drivers.modbus.address import Address, SerialPort
from drivers.modbus.bus import by_bus
from drivers.modbus.clashes import bus_problem
from drivers.registry import load_profile
from drivers.transport import Device


@pytest.mark.parametrize(
    ("url", "address"),
    [
        ("tcp://10.0.0.2:502/0", Address(Endpoint("10.0.0.2", 502), 0)),
        ("tcp://[::1]:5020?timeout_s=2.5", Address(Endpoint("::1", 5020), None, timeout_s=2.5)),
        ("rtu+tcp://gw:4196/7?pause_s=0&connect_delay_s=1", Address(Endpoint("gw", 4196), 7, "rtu", None, 0, 1)),
        ("rtu:///dev/ttyUSB0?baud=9600&unit=1", Address(SerialPort("/dev/ttyUSB0", 9600, "N", 1), 1, "rtu")),
        ("rtu:///a%20b/0:1.0?baud=2400&parity=E&stopbits=2", Address(SerialPort("/a b/0:1.0", 2400, "E", 2), None)),
    ],
)
def test_an_address_is_read_and_written_back(url, address):
    assert (Address.parse(url), str(address)) == (address, url)


@pytest.mark.parametrize(
    ("url", "message"),
    [
        ("/dev/ttyUSB0", "rtu:///dev/ttyUSB0"),
        ("rtu://dev/ttyUSB0", "rtu:///dev/ttyUSB0"),
        ("rtu+tcp://gw:99999/1", "rtu\\+tcp://HOST:PORT/UNIT"),
        ("tcp://gw/256", "from 0 to 255"),
        ("rtu+tcp://gw/0", "from 1 to 255"),
        ("tcp://gw/1?unit=2", "twice"),
        ("rtu+tcp://gw/1?baud=9600", "in the gateway itself"),
        ("rtu:///dev/x?baudrate=9600", "use baud, parity, stopbits, unit"),
        ("rtu:///dev/x?baud=fast", "such as 9600"),
        ("rtu:///dev/x?parity=M", "N \\(none\\)"),
        ("rtu:///dev/x?stopbits=3", "1 or 2"),
        ("tcp://gw/1?timeout_s=nan", "from 0.05 to 30"),
    ],
)
def test_a_bad_address_is_refused_with_the_mend(url, message):
    with pytest.raises(ValueError, match=message):
        Address.parse(url)


def devices(*urls):
    profile = load_profile("mypv-elwa2", Path())
    return [Device(name, profile, Address.parse(url), None, {}) for name, url in zip("ab", urls, strict=True)]


def test_a_port_is_one_bus_under_all_its_names(tmp_path):
    (tmp_path / "by-id").symlink_to(port := tmp_path / "ttyUSB0")
    agreed = devices(f"rtu://{port}?unit=1", f"rtu://{tmp_path}/by-id?unit=2&pause_s=0.1")
    assert (by_bus(agreed), bus_problem(agreed)) == ([agreed], None)
    name, message = bus_problem(devices(f"rtu://{port}?unit=1", f"rtu://{tmp_path}/by-id?unit=2&stopbits=2"))
    assert name == "b"
    assert f'at 9600 8N2, but "a" uses it (as {port}) at 9600 8N1' in message


def test_an_endpoint_has_one_framing():
    assert bus_problem(devices("tcp://gw:502/1", "rtu+tcp://gw:503/1")) is None
    name, message = bus_problem(devices("tcp://gw:502/1", "rtu+tcp://GW/2"))
    assert (name, 'by rtu+tcp://, but "a" does by tcp://' in message) == ("b", True)
