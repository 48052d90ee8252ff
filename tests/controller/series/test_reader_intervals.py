import pytest

from tests.controller.series.files import minutes, read, refusal, rows_at, spans, values

HOURS = list(range(0, 1440, 60))
QUARTERS = list(range(1440, 2880, 15))


@pytest.mark.parametrize(
    ("offsets", "lengths"),
    [
        ([0, 15, 45, 60], [15] * 4),
        ([0, 30, 45], [15] * 3),
        ([0, 15, 30, 60, 90, 120, 135, 150], [15] * 8),
        ([0, 60, 120, 1440, 1500], [60] * 5),
        (HOURS + QUARTERS, [60] * 24 + [15] * 96),
        (HOURS[:-1] + QUARTERS, [60] * 23 + [15] * 96),
        (HOURS + QUARTERS[:1] + QUARTERS[2:], [60] * 24 + [15] * 95),
        ([0, 60, 120, 135, 150], [60, 60, 15, 15, 15]),
        (QUARTERS + [2880 + hour for hour in HOURS], [15] * 96 + [60] * 24),
        ([-30, -15, *HOURS, *QUARTERS], [15] * 2 + [60] * 24 + [15] * 96),
    ],
)
def test_a_missing_row_is_a_gap_and_a_lasting_change_is_a_new_step(offsets, lengths):
    assert minutes(read(rows_at(offsets))) == lengths


def test_a_gap_lies_before_a_stamp_that_marks_the_end():
    starts = [start[-5:] for start, _, _ in spans(read(rows_at([15, 30, 75, 90]), stamps="end"))]
    assert starts == ["00:00", "00:15", "01:00", "01:15"]


def test_a_stated_step_wins():
    assert minutes(read(rows_at([0, 60], ["PT15M,1", "PT1H,2"], "time,resolution,v"))) == [15, 60]
    assert minutes(read(rows_at([0, 60]), step_minutes=15)) == [15, 15]
    assert "line 3: overlaps line 2" in refusal(rows_at([0, 15]), step_minutes=60)


def test_a_logger_with_jitter_has_gaps_only_where_it_missed_a_reading():
    offsets = [0, 1.02, 1.99, 3.03, 4.01, 9, 10.01]
    assert minutes(read(rows_at(offsets))) == pytest.approx([1.02, 0.97, 1.04, 0.98, 1.01, 1.01, 1.01])


def test_a_state_holds_until_it_changes():
    content = rows_at([0, 1, 2, 600, 601], [5, 3, 0, "unavailable", 2], "last_changed,state")
    assert minutes(read(content)) == [1, 1, 598, 1]


def test_a_repeated_row_counts_once_and_a_contradiction_is_refused():
    assert values(read(rows_at([0, 15, 15, 30, 30], [1, 2, 2, "", 3]))) == [1, 2, 3]
    content = rows_at([0, 15, 15], [1, 2, 4])
    assert "line 4: has the same time as line 3" in refusal(content) and "--duplicates" in refusal(content)
    assert [values(read(content, duplicates=keep))[1] for keep in ("first", "last", "mean")] == [2, 4, 3]


def counted(readings, header="time,meter reading (kWh)", **options):
    return read(rows_at(range(0, 60 * len(readings), 60), readings, header), **options)


def test_a_counter_gives_the_energy_between_its_readings():
    recording = counted([500, 501.5, "unavailable", 504])
    assert spans(recording) == [("2026-01-13 00:00", 60, 1.5), ("2026-01-13 01:00", 120, 2.5)]
    assert (recording.counter.readings, recording.counter.first, recording.counter.last) == (3, 500, 504)


@pytest.mark.parametrize(
    ("readings", "energy"),
    [
        ([500, 501, 490, 502, 503], [1, 0, 1, 1]),
        ([500, 501, 0, 0, 502, 503], [1, 0, 0, 1, 1]),
        ([500, 501, 9000, 502, 503], [1, 1, 0, 1]),
        ([500, 502, 1, 3, 4], [2, 1, 2, 1]),
        ([500, 502, 200, 201], [2, 1]),
        ([0, 2, 4, 0, 2, 4, 6], [2, 2, 0, 2, 2, 2]),
    ],
    ids=["dip", "dropout", "spike", "reset", "new meter", "daily reset"],
)
def test_a_counter_that_falls_invents_no_energy(readings, energy):
    assert values(counted(readings, counter=True)) == energy


@pytest.mark.parametrize("readings", [[9], [9, 2]])
def test_a_counter_that_shows_no_energy_is_refused(readings):
    assert "--no-counter" in refusal(rows_at([0, 60][: len(readings)], readings), counter=True)


@pytest.mark.parametrize("header", ["time,kWh", "time,state", "time,price_total", "time,meter_kwh", "time,value"])
def test_values_that_merely_rise_are_no_counter(header):
    assert values(counted(list(range(1, 25)), header)) == list(range(1, 25))


def test_a_counter_is_known_by_its_size_unless_it_is_denied():
    readings = [5000, 5001, 5003]
    assert values(counted(readings, "time,kWh")) == [1, 2]
    assert values(counted(readings, "time,kWh", counter=False)) == values(counted(readings, "time,MW")) == readings
