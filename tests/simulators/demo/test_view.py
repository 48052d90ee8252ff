"""The demo's screen."""

from types import SimpleNamespace

from controller.domain.clock import to_datetime
from controller.reports.terminal import console
from controller.wire.outbound import DeviceTelemetry, Telemetry
from simulators.demo.view import live_view
from tests.simulators.bench import START_S, site_of


def test_device_of_another_kind_is_shown_by_its_own_summary(capsys):
    devices = {"dishes": DeviceTelemetry(kind="appliance", ok=True, temperature_c=55, summary="rinsing")}
    latest = Telemetry(time=to_datetime(START_S), ordered_kw=0, reserve_up_kw=0, reserve_down_kw=0, devices=devices)
    console().print(live_view(site_of({}), SimpleNamespace(telemetry=[latest], status=None, deliveries={}), 0.5))
    assert "rinsing" in capsys.readouterr().out
