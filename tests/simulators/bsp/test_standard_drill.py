"""The standard mFRR test: its shape, its verdict on meters that behave and misbehave, and its report."""

import asyncio
from types import SimpleNamespace

import pytest
from pytest import approx

from controller.domain.clock import to_datetime
from controller.wire.outbound import Response, Telemetry
from drivers.common.errors import InputError
from simulators.bsp.cli import drill
from simulators.bsp.mfrr import mfrr_test
from simulators.bsp.player import SentRequest
from simulators.bsp.record import DrillRecord
from simulators.bsp.report import drill_report
from simulators.demo.rig import rig
from tests.kit import T0, battery, order, site

STANDARD = mfrr_test(site({}, mfrr={"ramp_s": 600}), None)


def test_the_shape_is_the_scheduled_activation():
    for scripted in STANDARD.script.orders:
        request = order("up", 1, scripted.start_s, scripted.end_s, ramp_s=scripted.ramp_s)
        assert [(s - T0 - scripted.sent_s) / 60 for s in request.corners_s] == [2.5, 12.5, 17.5, 27.5]
    assert [scripted.direction for scripted in STANDARD.script.orders] == ["up", "down"]
    assert "not the standard length" not in " ".join(STANDARD.notes)


def test_a_site_without_ramps_gets_a_short_one_and_is_told():
    test = mfrr_test(site({}), None)
    assert test.script.orders[0].ramp_s == 20
    assert "not the standard length" in " ".join(test.notes)


@pytest.mark.parametrize(
    ("meter", "failed"),
    [
        (lambda share, s: share(s - 30), []),
        (lambda share, s: share(s - 80), ["full activation"]),
        (lambda share, s: 0.85 * share(s), ["full activation", "hold", "energy"]),
        (lambda share, s: 0.7 if 930 < s < 990 else share(s), ["hold"]),
        (lambda share, s: 0 if s > 1060 else share(s), ["energy"]),
        (lambda share, s: None if 950 < s < 990 else share(s), ["hold"]),
    ],
)
def test_each_requirement_is_judged_on_its_own(meter, failed):
    request, telemetry = order("up", 4, 450, 1350, ramp_s=600), []
    for s in range(0, 1660, 5):
        if (share := meter(lambda s: request.share_at(T0 + s), s)) is not None:
            powers = dict.fromkeys(["baseline_kw", "ordered_kw", "reserve_up_kw", "reserve_down_kw"], 0)
            telemetry.append(Telemetry(time=to_datetime(T0 + s), delivered_kw=4 * share, devices={}, **powers))
    response = Response(id="o", revision=1, status="accepted", power_kw=4)
    exchanges = [SentRequest(STANDARD.script.orders[0], request, T0, response, 0.1)]
    checks = STANDARD.judge(SimpleNamespace(exchanges=exchanges, telemetry=telemetry))
    assert [check.check for check in checks if not check.passed] == failed


def test_a_daemon_passes_and_the_report_is_the_same_without_its_journal(tmp_path):
    home = site({"battery": battery(initial={"soc": 0.5})}, load_kw=1.0)
    test = mfrr_test(home, 40)

    async def play():
        async with rig(home, T0, 1e6, tmp_path) as running, running.daemon():
            await running.player.play(test.script, running.clock.now())
            return running.player, running.clock.now()

    player, now_s = asyncio.run(play())
    assert [check.passed for check in test.judge(player) if check.check != "answer"] == [True] * 6
    record = DrillRecord(player.exchanges, player.telemetry)
    near, far = (drill_report(home, folder, record, now_s, ()).document for folder in (tmp_path, tmp_path / "none"))
    published_kwh = [report.delivered_kwh for report in player.deliveries.values()]
    assert [row.delivered_kwh for row in near.orders] == approx(published_kwh, abs=1e-5)
    assert [row.delivered_kwh for row in far.orders] == approx(published_kwh, rel=0.02)
    assert (list(near.devices), list(far.devices)) == (["battery"], [])


@pytest.mark.parametrize(
    ("flags", "message"),
    [({"test": "fcr"}, "use one of: mfrr"), ({"test": "mfrr", "ramp_s": 0}, "--ramp-s"), ({"ramp_s": 60}, "--test")],
)
def test_bad_flags_are_refused_before_anything_is_sent(tmp_path, flags, message):
    (path := tmp_path / "site.toml").write_text('[site]\nid = "home"\ntimezone = "UTC"\n')
    with pytest.raises(InputError, match=message):
        drill(path, **flags)
