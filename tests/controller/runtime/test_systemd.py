"""The daemon's side of systemd, and the unit file."""

import os
import socket
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

from controller.runtime.systemd import SystemdNotifier
from tests.kit import program

UNIT = Path(__file__).parents[3] / "deploy" / "gridkeel.service"


def said(monkeypatch, ticks_s, **variables):
    name = f"gridkeel-test-{os.getpid()}"
    for key, value in {"NOTIFY_SOCKET": f"@{name}", **variables}.items():
        monkeypatch.setenv(key, value)
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        systemd.bind(f"\0{name}")
        systemd.settimeout(5)
        service = SystemdNotifier(clock := SimpleNamespace())
        assert "NOTIFY_SOCKET" not in os.environ
        for now_s in ticks_s:
            clock.monotonic = lambda now_s=now_s: now_s
            service.after_tick()
        service.stopping()
        return list(iter(lambda: systemd.recv(64).decode(), "STOPPING=1"))


def test_watchdog_is_fed_by_ticks_four_times_in_its_timeout(monkeypatch):
    assert said(monkeypatch, range(60), WATCHDOG_USEC="60000000") == ["READY=1", *["WATCHDOG=1"] * 4]
    assert said(monkeypatch, [], WATCHDOG_USEC="60000000") == []


def test_watchdog_of_another_process_is_left_alone(monkeypatch):
    assert said(monkeypatch, range(60), WATCHDOG_USEC="60000000", WATCHDOG_PID=str(os.getppid())) == ["READY=1"]


def test_systemd_finds_no_fault_in_the_unit(tmp_path):
    (unit := tmp_path / UNIT.name).write_text(UNIT.read_text().replace("/opt/gridkeel/bin/gridkeel", sys.executable))
    verified = subprocess.run([program("systemd-analyze"), "verify", unit], capture_output=True, text=True)
    assert verified.returncode == 0
    assert UNIT.name not in verified.stderr  # an unknown key is only a warning
