import json

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from controller.reports.messages import response
from controller.wire.inbound import Malformed, parse_request
from tests.kit import T0, message


def parsed(**changes):
    fields = {key: value for key, value in (message("up", 2, 0, 900) | changes).items() if value != "absent"}
    return parse_request("order", json.dumps(fields).encode(), 600.0)


def test_offsets_are_honoured_and_the_sites_ramp_is_the_default():
    request = parsed(start="2026-03-03T14:00:00+02:00", end="2026-03-03t12:15:00z", bsp_reference=7)
    assert (request.start_s, request.end_s, request.ramp_s) == (T0, T0 + 900, 600)
    assert parsed(ramp_s=0).ramp_s == 0


@pytest.mark.parametrize(
    ("changes", "named"),
    [
        ({"power_kw": -1}, "power_kw"),
        ({"power_kw": "2"}, "power_kw"),
        ({"power_kw": True}, "power_kw"),
        ({"power_kw": float("nan")}, "power_kw"),
        ({"direction": "sideways"}, "direction"),
        ({"end": "absent"}, "end: is missing"),
        ({"start": "2026-03-03T12:00:00"}, "start: should be an RFC 3339 time with an offset"),
        ({"start": 1772539200}, "start"),
        ({"end": "2026-03-03T11:00:00Z"}, "end: should be at least a second after start"),
        ({"product": "fcr-n"}, "product"),
        ({"ramp_s": -5}, "ramp_s"),
    ],
)
def test_malformed_order_names_its_fault_and_keeps_its_id(changes, named):
    fault = parsed(**changes)
    assert (fault.id, fault.revision) == ("o", 1)
    assert named in fault.reason


@pytest.mark.parametrize("payload", [b"{", b"[]", b"\xff\xfe\x00", b"[" * 50000, b" " * 70000, b'{"id": "\\ud800"}'])
def test_unreadable_message_is_rejected_with_a_null_id(payload):
    answer = json.loads(response(parse_request("order", payload, 0.0)).to_json())
    assert (answer["id"], answer["status"], answer["power_kw"]) == (None, "rejected", 0)
    assert answer["reason"]


@settings(derandomize=True, max_examples=300, deadline=None, database=None)
@given(
    st.sampled_from([*message("up", 1, 0, 1), "ramp_s", "price_per_mwh"]),
    st.none() | st.booleans() | st.integers() | st.floats() | st.text() | st.lists(st.integers()),
)
def test_any_value_in_any_field_gives_terms_or_an_answer(key, value):
    result = parsed(**{key: value})
    if isinstance(result, Malformed):
        assert key in json.loads(response(result).to_json())["reason"]
    else:
        assert result.power_kw >= 0


def test_cancellation_needs_only_its_id_and_revision():
    request = parse_request("order", b'{"id": "o", "revision": 2.0, "power_kw": 0}', 600.0)
    assert (request.id, request.revision, request.power_kw) == ("o", 2, 0)
