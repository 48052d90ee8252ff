import gzip

import pytest

from tests.controller.series.files import read, refusal, rows_at, spans, values

PLAIN = "time,value\n2026-01-13 00:00,1234.5\n2026-01-13 01:00,-0.25\n2026-01-13 02:00,0\n"
WANTED = [("2026-01-13 00:00", 60, 1234.5), ("2026-01-13 01:00", 60, -0.25), ("2026-01-13 02:00", 60, 0)]
HEADER, *ROWS = PLAIN.splitlines()
RESAVED = {
    "bom": PLAIN.encode("utf-8-sig"),
    "utf-16 with tabs": PLAIN.replace(",", "\t").encode("utf-16"),
    "windows code page": PLAIN.replace("value", "Määrä").encode("cp1252"),
    "old mac line ends": PLAIN.replace("\n", "\r"),
    "semicolons and decimal commas": PLAIN.replace(",", ";").replace(".", ","),
    "thousands points": PLAIN.replace(",", ";").replace(".", ",").replace("1234", "1.234"),
    "thousands commas": PLAIN.replace("1234.5", '"1,234.5"'),
    "typographic minus and spaces": PLAIN.replace("1234", "1\u00a0234").replace(",-", ",−"),
    "spaces": PLAIN.replace(",", "   "),
    "no header": "\n".join(ROWS),
    "newest first": "\n".join([HEADER, *ROWS[::-1]]),
    "time last": "\n".join(",".join(line.split(",")[::-1]) for line in PLAIN.splitlines()),
    "titles and a footer": f"sep=,\nMy meter\n\nMeter,1234567890\nFrom,2026-01-13\n{PLAIN}Total,1234.25\n,\n",
    "a date above the header": f"2026-01-20,3\n{PLAIN}",
    "joined files": "\n".join([HEADER, ROWS[0], HEADER, *ROWS[1:]]),
    "row numbers and an id": "\n".join([f",meter id,{HEADER}", *(f"{n},77,{row}" for n, row in enumerate(ROWS))]),
    "code fence": f"```csv\n{PLAIN}```\n",
    "gzip": gzip.compress(PLAIN.encode()),
}


@pytest.mark.parametrize("content", RESAVED.values(), ids=RESAVED)
def test_a_resaved_file_reads_the_same(content):
    assert spans(read(content, timezone="UTC")) == WANTED


def test_another_code_page_can_be_named():
    content = rows_at([0], ["1,2"], "time,Нагрузка,Солнце").encode("cp1251")
    assert values(read(content, encoding="cp1251", column="Солнце")) == [2]


def test_missing_is_never_zero_and_zero_is_never_missing():
    recording = read(rows_at(range(0, 90, 15), ["0", "", "null", "#N/A", "-", "0.0"]))
    assert spans(recording) == [("2026-01-13 00:00", 15, 0), ("2026-01-13 01:15", 15, 0)]


def test_a_zero_that_is_flagged_as_missing_is_missing():
    assert values(read(rows_at([0, 15], ["0,MISSING", "2,OK"], "time,kWh,quality"))) == [2]


def test_a_comma_before_three_digits_is_settled_by_other_cells_or_by_the_option():
    assert values(read(rows_at([0, 15], ['"1,234"', "2.5"]))) == [1234, 2.5]
    assert values(read(rows_at([0, 15], ['"1,234"', '"2,5"']))) == [1.234, 2.5]
    unsure = rows_at([0, 15], ["7", '"1,234"'])
    assert 'line 3: "1,234"' in refusal(unsure) and "--decimal" in refusal(unsure)
    assert values(read(unsure, decimal=".")) == [7, 1234]


def test_several_value_columns_need_a_choice():
    content = rows_at([0], ["1,2"], "time,Load (kW),PV (kW)")
    message = refusal(content)
    assert all(part in message for part in ("line 1", "--column", "`column`", "Load (kW)", "PV (kW)"))
    assert values(read(content, column="pv")) == [2]
    assert 'did you mean "Load (kW)"' in refusal(content, column="Lod (kW)")


def test_several_areas_need_a_choice():
    content = rows_at([0, 0, 60, 60], ["DK1,1", "DK2,2", "DK1,3", "DK2,4"], "time,PriceArea,price")
    assert '--where "PriceArea=DK1"' in refusal(content)
    assert values(read(content, where={"PriceArea": "DK2"})) == values(read(content, column="DK2")) == [2, 4]
    assert '"DK1", "DK2"' in refusal(content, where={"PriceArea": "SE3"})


@pytest.mark.parametrize(
    ("old", "new", "line"),
    [
        ("-0.25", "about 3", 3),
        ("-0.25", "inf", 3),
        ("-0.25", "-0,25", 3),
        ("-0.25", '"-0.25', 3),
        ("1234.5", "1234.5;7", 2),
        ("2026-01-13 00:00", "yesterday", 2),
        ("2026-01-13 01:00", "2026-02-30 01:00", 3),
        ("2026-01-13 01:00", "2026-01-13 25:00", 3),
        ("2026-01-13 02:00,0", "2026-01-", 4),
    ],
)
def test_a_broken_row_is_refused_by_its_line(old, new, line):
    assert f"line {line}:" in refusal(PLAIN.replace(old, new), timezone="UTC")


def test_a_row_that_lost_a_field_is_refused():
    assert "line 3: is malformed" in refusal(rows_at([0, 15, 30], ["1,2", "3", "5,6"], "time,a,b"), column="a")


@pytest.mark.parametrize("content", ["", "time,value\n", b"\xd0\xcf\x11\xe0\0\0\1" * 20, rows_at([0], ["null"])])
def test_a_file_without_values_is_refused(content):
    refusal(content)


@pytest.mark.parametrize(
    ("header", "cell", "unit"),
    [
        ("time,load_kw", "1", "kW"),
        ("time,Load k W", "1", "kW"),
        ("time,Energy (kWh)", "1", "kWh"),
        ("time,Price [EUR/MWh]", "1", "EUR/MWh"),
        ("time,price_eur_per_mwh", "1", "EUR/MWh"),
        ("time,Hinta snt/kWh", "1", "snt/kWh"),
        ("time,price (€/MW)", "1", "EUR/MW"),
        ("time,price per kWh", "1", "/kWh"),
        ("time,Air (degC)", "1", "°C"),
        ("time,Outdoor temperature (F)", "1", "°F"),
        ("time,Sun (W/m2)", "1", "W/m2"),
        ("time,value,unit", "1,Wh", "Wh"),
        ("time,price,currency,unit", "1,SEK,MWH", "SEK/MWh"),
        ("time,value\n,[MW]", "1", "MW"),
        ("Unit: kWh\ntime,value", "1", "kWh"),
        ("time,value", "1 kWh", "kWh"),
        ("HourUTC,SpotPriceDKK", "1", "DKK/MWh"),
        ("HourUTC,FCR_N_PriceEUR", "1", "EUR/MW"),
        ("time,price (forecast)", "1", None),
    ],
)
def test_the_unit_is_found_where_the_file_shows_it(header, cell, unit):
    recording = read(rows_at([0, 15], [cell, cell], header))
    assert (recording.unit, values(recording)) == (unit, [1, 1])


def test_the_unit_option_wins():
    assert read(rows_at([0], header="time,kW"), unit="Wh").unit == "Wh"


@pytest.mark.parametrize(("header", "cells"), [("time,value,unit", ["1,kWh", "2,Wh"]), ("time,v", ["1 Wh", "2 kWh"])])
def test_a_unit_that_changes_midway_is_refused(header, cells):
    assert "line 3" in refusal(rows_at([0, 15], cells, header))
