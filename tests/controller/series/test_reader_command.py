import json

import pytest

from tests.controller.series.files import read, rows_at, spans
from tests.kit import gridkeel, gridkeel_json


@pytest.fixture
def path(tmp_path):
    (tmp_path / "load.csv").write_text(rows_at([45, 15, 0], ["3,9", "0,9", "1.5,9"], "time,load (kWh),pv (kWh)"))
    return tmp_path / "load.csv"


def test_the_json_lists_intervals_oldest_first_and_can_be_read_again(path):
    document = gridkeel_json("series", path, "--column", "load")
    first = {"start": "2026-01-13T00:00:00+00:00", "end": "2026-01-13T00:15:00+00:00", "value": 1.5}
    assert (document["unit"], document["intervals"][0], len(document["intervals"])) == ("kWh", first, 3)
    again = read(json.dumps(document))
    assert (again.unit, spans(again)) == ("kWh", spans(read(path.read_text(), column="load")))


def test_a_person_is_shown_the_unit_step_gaps_and_sum(path):
    shown = " ".join(gridkeel("series", path, "--column", "load").stdout.split())
    for fact in ("unit kWh", "step 15 min", "gaps 2026-01-13T00:30:00+00:00 to 2026-01-13T00:45", "sum 4.5"):
        assert fact in shown


@pytest.mark.parametrize(("flags", "mend"), [([], "--column"), (["--timezone", "Europe/Helsinky"], "Europe/Helsinki")])
def test_bad_input_gets_one_message(path, flags, mend):
    result = gridkeel("series", path, *flags)
    assert (result.returncode, result.stdout, result.stderr.count("\n")) == (2, "", 1)
    assert mend in result.stderr
