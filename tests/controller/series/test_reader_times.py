from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import pytest

from tests.controller.series.files import minutes, read, refusal, spans, values

BERLIN = ZoneInfo("Europe/Berlin")
QUARTER = timedelta(minutes=15)
SPELLINGS = [
    "2026-01-13T14:30:00Z",
    "2026-01-13T20:00:00.000+05:30",
    "2026-01-13 09:30-0500",
    "2026-01-13 15:30 CET",
    "2026/01/13 14:30",
    "13.1.2026 14.30",
    "13.01.26 14:30:00",
    "13/01/2026 14:30",
    "1/13/2026 2:30 PM",
    "13 Jan 2026 14:30",
    "13-Jan-26 14:30",
    "Tue, 13 Jan 2026 14:30:00 GMT",
    "January 13, 2026 2:30pm",
    "13. Januar 2026, 14:30 Uhr",
    "20260113T143000Z",
    "20260113:1430",
    "202601131430",
    "1768314600",
    "1768314600.0",
    "1768314600000",
    "46035.604167",
]


@pytest.mark.parametrize("stamp", SPELLINGS)
def test_a_time_is_read_however_it_is_spelled(stamp):
    assert spans(read(f"time;value\n{stamp};7", timezone="UTC")) == [("2026-01-13 14:30", 60, 7)]


@pytest.mark.parametrize(
    "content",
    [
        "Date;Time;v\n13.01.2026;22:00;1\n13.01.2026;23:00;2",
        "Date;Hour;v\n13.01.2026;22;1\n13.01.2026;23;2",
        "Date;Hour;v\n13.01.2026;23;1\n13.01.2026;24;2",
        "Year;m;d;Time;v\n2026;1;13;22:00;1\n2026;1;13;23:00;2",
        "year;month;day;hour;minute;v\n2026;1;13;22;0;1\n2026;1;13;23;0;2",
        "Datum;von;bis;v\n13.01.2026;22:00;23:00;1\n13.01.2026;23:00;00:00;2",
        "Date;Period;v\n13.01.2026;22:00 -> 23:00;1\n13.01.2026;23:00 -> 24:00;2",
        "MTU;v\n13.01.2026 22:00 - 13.01.2026 23:00;1\n13.01.2026 23:00 - 14.01.2026 00:00;2",
        "MTU;v\n13.01.2026 22:00 – 22:59;1\n13.01.2026 23:00 – 23:59;2",
        "MTU;v\n2026-01-13T22:00Z/2026-01-13T23:00Z;1\n2026-01-13T23:00Z/2026-01-14T00:00Z;2",
        "endTime;startTime;v\n2026-01-13 23:00;2026-01-13 22:00;1\n2026-01-14 00:00;2026-01-13 23:00;2",
        "2026-01-13 22:00;2026-01-13 23:00;1\n2026-01-13 23:00;2026-01-14 00:00;2",
        "Interval end;v\n2026-01-13 23:00;1\n2026-01-14 00:00;2",
        "Date;End time;v\n2026-01-13;23:00;1\n2026-01-13;00:00;2",
        "Horodate;Valeur\n2026-01-14T00:00:00+01:00;1\n2026-01-14T01:00:00+01:00;2",
        "created;time;v\n2026-01-01 10:00;2026-01-13 22:00;1\n2026-01-01 11:00;2026-01-13 23:00;2",
    ],
)
def test_a_time_is_read_however_it_is_laid_out(content):
    assert spans(read(content, timezone="UTC")) == [("2026-01-13 22:00", 60, 1), ("2026-01-13 23:00", 60, 2)]


def test_a_range_without_spaces_is_not_taken_for_an_offset():
    content = "\n".join(f"2026-01-13;0{hour}:00-0{hour + 1}:00;{hour}" for hour in range(3))
    assert spans(read(content, timezone="UTC"))[2] == ("2026-01-13 02:00", 60, 2)


def test_a_day_in_each_row_is_unfolded():
    header = ",".join(f"{hour % 24}:00" for hour in range(1, 25))
    recording = read(f"date,{header}\n2026-01-13,{','.join('5' * 23)},9", timezone="UTC")
    assert spans(recording)[::23] == [("2026-01-13 00:00", 60, 5), ("2026-01-13 23:00", 60, 9)]


def test_stamps_mark_the_end_only_when_told():
    content = "time,v\n" + "\n".join(f"2026-01-{13 + hour // 24}T{hour % 24:02}:00Z,1" for hour in range(1, 25))
    assert spans(read(content))[0][0] == "2026-01-13 01:00"
    assert "--stamps end" in read(content).notes[0]
    assert spans(read(content, stamps="end"))[0][0] == "2026-01-13 00:00"


def test_rows_without_times_are_counted_from_a_start():
    assert "--start" in refusal("4\n5\n")
    recording = read("4\n0,5\n\n6\n", BERLIN, start="2026-01-13 01:00", step_minutes=30)
    assert spans(recording) == [("2026-01-13 00:00", 30, 4), ("2026-01-13 00:30", 30, 0.5), ("2026-01-13 01:30", 30, 6)]


def test_day_or_month_first_is_never_guessed():
    content = "time,v\n01/02/2026 00:00,1\n01/02/2026 01:00,2"
    message = refusal(content, timezone="UTC")
    assert all(part in message for part in ("line 2", "01/02/2026", "--date-order", "`date_order`"))
    assert spans(read(content, timezone="UTC", date_order="mdy"))[0][0] == "2026-01-02 00:00"
    assert "--date-order" in refusal("day,v\n01/02/2026,1\n02/02/2026,2\n03/02/2026,3", timezone="UTC")


def test_rows_that_run_through_midnight_show_the_order_of_day_and_month():
    assert spans(read("t,v\n2/1/2026 23:00,1\n2/2/2026 0:00,2", timezone="UTC"))[0][0] == "2026-02-01 23:00"


def test_two_unrelated_columns_of_times_need_a_choice():
    content = "a,b,v\n2026-01-13 00:00,2026-01-13 05:00,1\n2026-01-13 01:00,2026-01-13 06:00,2"
    assert "--time-column" in refusal(content, timezone="UTC")
    assert spans(read(content, timezone="UTC", time_column="b"))[0][0] == "2026-01-13 05:00"


def test_a_time_without_a_zone_takes_the_option_then_the_site_and_is_otherwise_refused():
    content = "time,v\n2026-07-13 12:00,1"
    assert spans(read(content, BERLIN, timezone="Europe/Helsinki"))[0][0] == "2026-07-13 09:00"
    assert spans(read(content, BERLIN))[0][0] == "2026-07-13 10:00"
    assert "line 2" in refusal(content) and "--timezone" in refusal(content)


@pytest.mark.parametrize(
    "content",
    [
        "HourDK,HourUTC,v\n2026-07-13 12:00,2026-07-13 10:00,1",
        "MTU (CET/CEST),v\n2026-07-13 12:00,1",
        "Start UTC+03:00,v\n2026-07-13 13:00,1",
        "time,Time zone,v\n2026-07-13 10:00,UTC,1",
        "Time zone,Europe/London\ntime,v\n2026-07-13 11:00,1",
        "utc_offset_seconds,timezone\n7200,Europe/Berlin\n\ntime,v\n2026-07-13 12:00,1",
    ],
)
def test_the_zone_that_a_file_names_wins_over_the_site(content):
    assert spans(read(content, ZoneInfo("Asia/Tokyo")))[0][0] == "2026-07-13 10:00"


def test_a_zone_in_the_heading_yields_only_to_both_options():
    content = "MTU (CET),v\n2026-07-13 12:00,1"
    assert spans(read(content, timezone="Europe/Helsinki"))[0][0] == "2026-07-13 10:00"
    assert spans(read(content, timezone="Etc/GMT-1", time_column="MTU"))[0][0] == "2026-07-13 11:00"


def test_an_unknown_zone_in_the_file_is_not_replaced_by_the_site():
    assert "--timezone" in refusal("time,timezone,v\n2026-07-13 10:00,Mars,1", BERLIN)


def local(at):
    return f"{at.astimezone(BERLIN):%d.%m.%Y %H:%M}"


def by_the_old_clock(at):
    return f"{at.astimezone(BERLIN).replace(tzinfo=None) + QUARTER:%d.%m.%Y %H:%M}"


LAYOUTS = {
    "starts": ("time", local),
    "offsets": ("time", lambda at: at.astimezone(BERLIN).isoformat()),
    "ends": ("end", lambda at: local(at + QUARTER)),
    "ends by the old clock": ("end", by_the_old_clock),
    "ranges": ("time", lambda at: f"{local(at)} - {local(at + QUARTER)}"),
    "ranges by the old clock": ("time", lambda at: f"{local(at)} - {by_the_old_clock(at)}"),
}


@pytest.mark.parametrize("direction", [1, -1], ids=["oldest first", "newest first"])
@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize(("midnight", "count"), [("2026-03-28 23:00", 92), ("2026-10-24 22:00", 100)])
def test_days_of_92_and_100_quarters_come_out_right(midnight, count, layout, direction):
    name, spell = LAYOUTS[layout]
    starts = [datetime.fromisoformat(midnight).replace(tzinfo=UTC) + n * QUARTER for n in range(count)]
    rows = [f"{spell(at)};{n}" for n, at in enumerate(starts)][::direction]
    wanted = [(f"{at:%Y-%m-%d %H:%M}", 15, n) for n, at in enumerate(starts)]
    assert spans(read("\n".join([f"{name};v", *rows]), BERLIN)) == wanted


def hours_of(day, hours):
    return "time,v\n" + "\n".join(f"{day} {hour:02}:00,{n}" for n, hour in enumerate(hours))


def test_the_autumn_hour_is_placed_by_the_order_of_the_rows():
    recording = read(hours_of("2026-10-25", [1, 2, 2, 3]), BERLIN)
    assert (values(recording), minutes(recording)) == ([0, 1, 2, 3], [60] * 4)


@pytest.mark.parametrize("hours", [[1, 2, 3], [1, 2, 2, 2, 3]])
def test_an_autumn_hour_that_does_not_stand_twice_is_refused(hours):
    assert 'line 3: "2026-10-25 02:00" is ambiguous' in refusal(hours_of("2026-10-25", hours), BERLIN)


def test_a_blank_row_may_stand_for_the_hour_that_spring_skips():
    recording = read(hours_of("2026-03-29", [1, 2, 3]).replace("02:00,1", "02:00,"), BERLIN)
    assert spans(recording) == [("2026-03-29 00:00", 60, 0), ("2026-03-29 01:00", 60, 2)]


@pytest.mark.parametrize("day", ["2026-04-05", "2026-10-04"])
def test_a_file_that_ignores_summer_time_is_sent_to_a_fixed_offset(day):
    content = hours_of(day, range(24))
    assert "--timezone Etc/GMT-10" in refusal(content, timezone="Australia/Sydney")
    assert minutes(read(content, timezone="Etc/GMT-10")) == [60] * 24


def test_daily_rows_follow_the_length_of_the_day():
    content = "day,v\n2026-10-24,1\n2026-10-25,2\n2026-10-26,3\n2026-10-28,4"
    assert minutes(read(content, BERLIN)) == [1440, 1500, 1440, 1440]
