import math

import pytest

from drivers.modbus.blocks import BlockReader
from drivers.modbus.codec import Codec, Register, RegisterRange, exponent_of


@pytest.mark.parametrize(
    ("codec", "words", "value"),
    [
        pytest.param(Codec("float32", 2), (0x4366, 0x0000), 230.0, id="SDM630 voltage"),
        pytest.param(Codec("float32", 2), (0x4180, 0x0000), 16.0, id="Alfen limit"),
        pytest.param(Codec("int32", 2, 0.1, low_word_first=True), (0xCFC7, 0xFFFF), -1234.5, id="EM24"),
        pytest.param(Codec("int32", 2, low_word_first=True), (0xFA24, 0xFFFF), -1500, id="Sungrow"),
        pytest.param(Codec("int32", 2), (0xFFFF, 0xFA24), -1500, id="Victron"),
        pytest.param(Codec("uint32", 2, 0.001), (0x00A7, 0xD8C0), 11000, id="KEBA"),
        pytest.param(Codec("int16", 1, 0.0625), (0x0370,), 55.0, id="WB-M1W2"),
        pytest.param(Codec("float64", 4), (0x40C3, 0x8800, 0, 0), 10000.0, id="float64"),
        pytest.param(Codec("uint64", 4, low_word_first=True), (2, 0, 1, 0), 2**32 + 2, id="uint64"),
        pytest.param(Codec("int32", 2), (0xFFFF, 0xEC78), -5000, id="ABCD"),
        pytest.param(Codec("int32", 2, low_word_first=True), (0xEC78, 0xFFFF), -5000, id="CDAB"),
        pytest.param(Codec("int32", 2, swap_bytes=True), (0xFFFF, 0x78EC), -5000, id="BADC"),
        pytest.param(Codec("int32", 2, 1, True, True), (0x78EC, 0xFFFF), -5000, id="DCBA"),
    ],
)
def test_literal_words_decode_and_encode(codec, words, value):
    assert codec.decode(words) == value
    assert codec.encode(value) == words


def test_text_ends_at_the_first_nul():
    assert Codec("string", 5).decode([0x4332, 0, 0x4141, 0, 0]) == "C2"


def test_a_scale_factor_is_a_signed_power_of_ten():
    assert Codec("uint16", 1).decode([0x1386], exponent_of(0xFFFE)) == 49.98
    assert exponent_of(0x8000) is None


@pytest.mark.parametrize(
    ("codec", "words"),
    [
        (Codec("int16", 1, 0.1, not_available=frozenset([0x8000])), [0x8000]),
        (Codec("int32", 2, not_available=frozenset([0x8000_0000])), [0x8000, 0]),
        (Codec("int32", 2, low_word_first=True, not_available=frozenset([0x7FFF_FFFF])), [0xFFFF, 0x7FFF]),
        (Codec("float32", 2), [0x7FC0, 0]),
        (Codec("float32", 2), [0x7F80, 0]),
        (Codec("float64", 4), [0xFFFF] * 4),
        (Codec("string", 2), [0x0041, 0x4141]),
    ],
)
def test_not_available_is_unknown_and_not_zero(codec, words):
    assert codec.decode(words) is None


@pytest.mark.parametrize(
    ("codec", "value"),
    [
        (Codec("int16", 1), 32768),
        (Codec("uint16", 1, 0.001), -0.5),
        (Codec("uint16", 1, 0.001), 65.536),
        (Codec("uint16", 1, not_available=frozenset([0xFFFF])), 65535),
        (Codec("float32", 2), 1e39),
        (Codec("float32", 2), math.nan),
        (Codec("int32", 2), math.inf),
    ],
)
def test_a_value_that_does_not_fit_is_refused(codec, value):
    with pytest.raises(ValueError):
        codec.encode(value)


def _at(address, factor=None, table="holding", unit=1):
    scale_factor = None if factor is None else RegisterRange(unit, table, factor, 1)
    return f"at {address}", Register(RegisterRange(unit, table, address, 1), Codec("uint16", 1), scale_factor)


@pytest.mark.parametrize(
    ("registers", "max_read", "max_gap", "requests"),
    [
        pytest.param([_at(0), _at(9), _at(10)], 10, 10, [(0, 10), (10, 1)], id="longest read"),
        pytest.param([_at(0), _at(1), _at(3)], 10, 0, [(0, 2), (3, 1)], id="no gaps"),
        pytest.param([_at(0), _at(1, table="input"), _at(2, unit=2)], 10, 10, [(0, 1), (1, 1), (2, 1)], id="apart"),
        pytest.param([_at(0), _at(8, factor=12)], 10, 10, [(0, 1), (8, 5)], id="with its factor"),
        pytest.param([_at(0, factor=12)], 10, 10, [(0, 1), (12, 1)], id="factor out of reach"),
    ],
)
def test_requests_are_as_few_as_the_limits_allow(registers, max_read, max_gap, requests):
    blocks = BlockReader(registers, max_read, max_gap).blocks
    assert [(block.address, block.count) for block in blocks] == requests
