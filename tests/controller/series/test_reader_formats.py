import gzip
import io
import json
import random
import time
import zipfile
from datetime import datetime, timedelta
from datetime import time as time_of_day
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from controller.series.reader import MAX_BYTES, read_series
from controller.site.read_options import ReadOptions
from drivers.common.errors import InputError
from tests.controller.series.files import (
    market_document,
    market_series,
    minutes,
    read,
    refusal,
    rows_at,
    spans,
    values,
    workbook,
)

A, B = "2026-01-13T00:00:00Z", "2026-01-13T01:00:00Z"
WANTED = [("2026-01-13 00:00", 60, 1.234), ("2026-01-13 01:00", 60, 200)]
MIDNIGHT = datetime.fromisoformat("2026-01-13")
ONE = MIDNIGHT + timedelta(hours=1, milliseconds=-3)
SEQUENCE = "classificationSequence_AttributeInstanceComponent.position"


@pytest.mark.parametrize(
    "document",
    [
        [{"time": A, "price": 1.234}, {"time": B, "price": 200}],
        [[A, 1.234], [B, 200]],
        {A: 1.234, B: "200"},
        {"price": {"1768262400000": 1.234, "1768266000000": 200}},
        {"timezone": "UTC", "hourly": {"time": [A[:16], B[:16]], "price": [1.234, 200]}},
        {"unix_seconds": [1768262400, 1768266000], "price": [1.234, 200], "tags": ["a"]},
        {"homes": [{"prices": {"today": [{"at": A, "total": 1.234}], "tomorrow": [{"at": B, "total": 200}]}}]},
        {"data": [{"from": A, "price": {"net": 1.234}}, {"from": B, "price": {"net": 200}}]},
    ],
)
def test_json_is_read_in_any_usual_shape(document):
    assert spans(read(json.dumps(document))) == WANTED


def test_json_lines_are_read():
    assert spans(read(f'{{"t": "{A}", "v": 1.234}}\n{{"t": "{B}", "v": 200}}\n')) == WANTED


def test_json_gives_its_unit():
    document = {"hourly_units": {"time": "iso8601", "air": "°C"}, "hourly": {"time": [A], "air": [3]}}
    assert read(json.dumps(document)).unit == "°C"


def test_broken_json_is_refused_by_line_or_record():
    assert "line 2: is not valid JSON" in refusal('{"a":\n[1,,]}')
    assert "record 2" in refusal(json.dumps([[A, 1], [B, "high"]]))
    refusal("[" * 100_000)


@pytest.mark.parametrize(
    "rows",
    [
        [["Report"], [], [None, "time", "kWh"], [None, MIDNIGHT, 1.234], [None, ONE, 200], [None, "Sum", 201.234]],
        [["date", "time", "kWh"], [MIDNIGHT, time_of_day(0), 1.234], [MIDNIGHT, ONE.time(), "200,0"]],
    ],
)
def test_a_workbook_is_read_from_the_sheet_that_holds_a_series(rows):
    recording = read(workbook(Notes=[["Made on", MIDNIGHT]], Data=rows), timezone="UTC")
    assert (spans(recording), recording.unit) == (WANTED, "kWh")


def test_several_sheets_need_a_choice():
    content = workbook(Load=[[A, 1]], PV=[[A, 2]])
    assert "--sheet" in refusal(content)
    assert values(read(content, sheet="pv")) == [2]


def test_curve_type_a03_repeats_omitted_points_and_a01_leaves_a_gap():
    points = [(1, 10), (3, -5)]
    recording = read(market_document(market_series(points)))
    assert (values(recording), minutes(recording), recording.unit) == ([10, 10, -5, -5], [60] * 4, "EUR/MWh")
    assert values(read(market_document(market_series(points, curve="A01")))) == [10, -5]


def test_of_two_auctions_the_first_is_read():
    first, second = (f"<{SEQUENCE}>{number}</{SEQUENCE}>" for number in (1, 2))
    content = market_document(market_series([(1, 2)], step="PT15M", extra=second), market_series([(1, 1)], extra=first))
    assert values(read(content)) == [1] * 4
    assert values(read(content, where={"sequence": "2"})) == [2] * 16


def test_of_two_resolutions_the_finer_is_read():
    content = market_document(market_series([(1, 1)]), market_series([(1, 2)], step="PT15M"))
    assert values(read(content)) == [2] * 16
    assert values(read(content, where={"resolution": "PT60M"})) == [1] * 4


def test_a_broken_market_document_is_refused():
    assert "line 4: position" in refusal(market_document(market_series([(1, 1), (5, 1)])))
    assert "not valid XML" in refusal(market_document(market_series([(1, 1)]))[:-40])
    assert "No data" in refusal("<Acknowledgement><Reason><text>No data</text></Reason></Acknowledgement>")


def zipped(members):
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        for name, data in members.items():
            archive.writestr(name, data)
    return content.getvalue()


def test_an_archive_of_one_file_is_unpacked():
    assert values(read(zipped({"prices.csv": rows_at([0])}))) == [1]
    assert "unpack one" in refusal(zipped({"a.csv": "", "b.csv": ""}))


def test_a_file_beyond_the_limit_is_refused_at_once(tmp_path):
    path = tmp_path / "huge.csv"
    with path.open("wb") as file:
        file.truncate(100 * MAX_BYTES)
    began_s = time.process_time()
    with pytest.raises(InputError, match="limit of 50 MB"):
        read_series(path, ReadOptions(), None)
    assert time.process_time() - began_s < 1


def test_what_would_unpack_or_expand_beyond_the_limit_is_refused():
    huge = bytes(MAX_BYTES + 1)
    assert "limit" in refusal(zipped({"[Content_Types].xml": "", "xl/worksheets/sheet1.xml": huge}))
    assert "limit" in refusal(gzip.compress(huge, 1))
    assert "limit" in refusal(market_document(market_series([(1, 1)], step="PT1M", end="2126-01-13T00:00Z")))
    assert "DOCTYPE" in refusal('<!DOCTYPE a [<!ENTITY b "c">]><a>&b;</a>')


def test_a_workbook_with_xml_entities_is_refused():
    book = zipfile.ZipFile(io.BytesIO(workbook(Data=[[A, 1]])))
    members = {name: book.read(name) for name in book.namelist()}
    assert values(read(zipped(members))) == [1]
    members["xl/worksheets/sheet1.xml"] = b'<!DOCTYPE a [<!ENTITY b "c">]>' + members["xl/worksheets/sheet1.xml"]
    assert "damaged" in refusal(zipped(members))


SEEDS = [
    rows_at([0, 15, 30, 60], ["500,kWh", "501.5,kWh", ",kWh", "503,kWh"], "Title\ntime,reading,unit"),
    "MTU (CET);Preis\n25.10.2026 02:00 - 25.10.2026 03:00;1,5\n25.10.2026 02:00 - 25.10.2026 03:00;1.234",
    "Date,From,To,kW\n1/13/2026,11:00 PM,12:00 AM,1\n1/14/2026,12:00 AM,1:00 AM,2",
    "Year,m,d,Hour,Time zone,degC\n2026,3,29,1,CET,1\n2026,3,29,24,CET,2",
    "end\tv\n29 Mar 2026 02:00\t1\n29 Mar 2026 04:00\t2",
    "t,v\n1768262400,1\n1768266000,2\n",
    "t,v\n46035.5,1\n46035.75,2\n",
    json.dumps({"unit": "W", "a": [{"start": A, "end": B, "v": 1}], "b": {"t": [A, B], "v": [1, None]}}),
    market_document(market_series([(1, 10), (3, -5)])),
]
SCRAPS = [*'\n\r\t,;"-:./ 09TZ<>[]{}#\0²٣', "", "99999999999", "1e999", "null", " - ", "+02:00", "24:00", "PT0M"]
CHOICES = [{}] * 6 + [{"counter": True}, {"stamps": "end"}, {"time_column": "v"}, {"column": "t"}]
CHOICES += [{"start": "2026-01-13", "step_minutes": 1e6}, {"date_order": "ymd"}, {"duplicates": "mean"}]


def damaged(content, chance):
    for _ in range(chance.randint(1, 4)):
        at, other = (chance.randrange(len(content) + 1) for _ in range(2))
        scrap = chance.choice([chance.choice(SCRAPS).encode(), content[other : other + chance.randrange(40)]])
        content = content[:at] + scrap + content[at + chance.choice([0, 0, 1, 2, 12]) :]
    return content


@pytest.mark.filterwarnings("error")
def test_a_damaged_file_is_read_or_refused_but_never_crashes():
    chance, read_count = random.Random(3), 0
    seeds = [seed.encode() for seed in SEEDS] + [workbook(Data=[[A, 1]]), gzip.compress(SEEDS[0].encode(), mtime=0)]
    for _ in range(1500):
        try:
            steps = read(damaged(chance.choice(seeds), chance), ZoneInfo("CET"), **chance.choice(CHOICES)).steps
        except InputError:
            continue
        read_count += 1
        assert len(steps.edges_s) == len(steps.values) + 1 and np.all(np.diff(steps.edges_s) > 0)
        assert np.isfinite(steps.values).any() and not np.isinf(steps.values).any()
    assert read_count > 50
