from datetime import datetime
from zoneinfo import ZoneInfo

import pytest

from controller.series.sessions import read_sessions
from controller.site.charger import ChargingSession
from controller.site.read_options import ReadOptions
from drivers.common.errors import InputError
from tests.kit import shared

OSLO = ZoneInfo("Europe/Oslo")
LOG = """user;Plugged in;Plugged out;Energy (Wh);hours
a;14.01.2026 18:00;15.01.2026 07:00;9000;13
b;13.01.2026 10:00;13.01.2026 11:00;1000;1
a;13.01.2026 17:00;14.01.2026 19:00;12500,0;26
a;15.01.2026 17:00;NA;3000;NA
"""


def sessions(path, arrive=None, leave=None, energy=None, **where):
    return read_sessions(path, OSLO, arrive=arrive, leave=leave, energy=energy, where=where, options=ReadOptions())


def utc(text):
    return datetime.fromisoformat(f"2026-{text}Z").timestamp()


@pytest.fixture
def log(tmp_path):
    def write(text):
        (tmp_path / "log.csv").write_text(text)
        return tmp_path / "log.csv"

    return write


def test_one_users_finished_stays_are_sorted_and_cut_at_the_next_arrival(log):
    assert sessions(log(LOG), user="a") == [
        ChargingSession(utc("01-13 16:00"), utc("01-14 17:00"), 12.5),
        ChargingSession(utc("01-14 17:00"), utc("01-15 06:00"), 9),
    ]


def test_columns_that_are_not_recognised_can_be_named(log):
    path = log("x,y,z\n2026-01-13 10:00,2026-01-13 11:00,4")
    with pytest.raises(InputError, match=r"log\.csv: line 1: .*`leave`"):
        sessions(path)
    assert sessions(path, "x", "y", "z") == [ChargingSession(utc("01-13 09:00"), utc("01-13 10:00"), 4)]


def test_a_stay_may_end_in_the_second_pass_of_the_autumn_hour(log):
    path = log("start,end,kWh\n2026-10-25 02:40,2026-10-25 02:10,1")
    assert sessions(path) == [ChargingSession(utc("10-25 00:40"), utc("10-25 01:10"), 1)]


def test_a_car_that_leaves_before_it_arrives_is_refused(log):
    with pytest.raises(InputError, match="line 3: the car leaves before it arrives"):
        sessions(log(LOG.replace("13.01.2026 11:00", "13.01.2026 09:00")))


def test_energies_that_can_only_be_in_wh_are_refused_without_that_unit(log):
    with pytest.raises(InputError, match="set `unit` to Wh"):
        sessions(log(LOG.replace("Energy (Wh)", "Energy")))


def test_a_real_record_is_read_without_naming_its_columns():
    found = sessions(shared("data/ev_heat/trondheim_ev_sessions.csv"), User_ID="AdO3-4")
    assert (len(found), sum(session.energy_kwh for session in found)) == (42, pytest.approx(998.97))
