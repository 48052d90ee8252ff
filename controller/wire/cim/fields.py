"""The fields of IEC 62325 documents. What is read here is valid by the schemas, and so can be echoed."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from datetime import datetime
from typing import TypeVar
from xml.etree.ElementTree import Element

from controller.domain.clock import to_datetime
from controller.domain.commitments import Direction
from controller.wire.cim.markup import Coded, Field, Unreadable

T = TypeVar("T")

URN = "urn:iec62325.351:tc57wg16:"
PARTY_LENGTH, AREA_LENGTH, ID_LENGTH, TEXT_LENGTH = 16, 18, 60, 512
EIC, GS1 = "A01", "A10"  # coding schemes
MFRR = "A47"  # a process type
PROVIDER = "A46"  # the market role of a BSP
FLOWS = {Direction.UP: "A01", Direction.DOWN: "A02"}

_COUNTRIES = (
    "AD|AL|AM|AT|AZ|BA|BE|BG|CH|CS|CY|CZ|DE|DK|EE|ES|FI|FR|GB|GE|GI|GR|HR|HU|IE|IT|KG|KZ|LI|LT|LU|LV|MA|MD|MK|NL|NN|"
    "NO|PL|PT|RO|RU|SE|SI|SK|TR|UA"
)
_SCHEME = re.compile(f"A01|A02|A10|N({_COUNTRIES})")


@dataclass(frozen=True, slots=True)
class Form:
    """The pattern that a field's text must match, and how an error describes it."""

    pattern: str
    wanted: str


ID = Form(f".{{1,{ID_LENGTH}}}", f"1 to {ID_LENGTH} characters")
REVISION = Form("[1-9][0-9]{0,2}", "a number from 1 to 999")
ROLE = Form("A(?!00)[0-5][0-9]", "a market role, such as A04")
DOCUMENT_TYPE = Form("(?!.00|A29)(A[0-9]{2}|B[0-4][0-9]|B50)", "a document type, such as A39")
PROCESS_TYPE = Form("A(?!00)([0-6][0-9]|7[0-4])", "a process type, such as A47")
BUSINESS_TYPE = Form("(?!.00|A39)([AB][0-9]{2}|C[0-8][0-9]|C9[0-3])", "a business type, such as A97")
QUANTITY = Form(r"\+?(?=.{1,24}$)([0-9]+\.?[0-9]*|\.[0-9]+)", "an unsigned decimal number, such as 0.002")
DURATION = Form(r"P(?=.)([0-9]{1,6}D)?(T(?=.)([0-9]{1,6}H)?([0-9]{1,6}M)?([0-9]{1,6}S)?)?", "a duration, such as PT15M")
_MINUTE = r"2[0-9]{3}-[0-9]{2}-[0-9]{2}T([01][0-9]|2[0-3]):[0-9]{2}"
TO_THE_MINUTE = Form(_MINUTE + "(:00)?Z", "a whole minute in UTC, such as 2026-01-31T13:00Z")
TO_THE_SECOND = Form(_MINUTE + r":[0-9]{2}(\.[0-9]{1,6})?Z", "a time in UTC, such as 2026-01-31T13:00:00Z")


@dataclass(frozen=True, slots=True)
class TimeInterval:
    """A `timeInterval` element, in POSIX seconds."""

    start_s: float
    end_s: float

    def fields(self) -> list[Field]:
        return [("start", minute_text(self.start_s)), ("end", minute_text(self.end_s))]


def minute_text(at_s: float) -> str:
    return f"{to_datetime(at_s):%Y-%m-%dT%H:%MZ}"


def second_text(at_s: float) -> str:
    return f"{to_datetime(at_s):%Y-%m-%dT%H:%M:%SZ}"


class XmlNode:
    """An element whose children are read by name. Each method raises Unreadable, naming the field."""

    def __init__(self, element: Element, path: str = "") -> None:
        self._element, self._path = element, path
        self._prefix = element.tag[: element.tag.rfind("}") + 1]
        self.namespace, self.name = self._prefix[1:-1], element.tag.removeprefix(self._prefix)
        self._children: dict[str, list[Element]] = {}
        for child in element:
            self._children.setdefault(child.tag, []).append(child)

    def has(self, name: str) -> bool:
        return self._prefix + name in self._children

    def all(self, name: str, maximum: int) -> list["XmlNode"]:
        found = self._children.get(self._prefix + name, [])
        if len(found) > maximum:
            raise Unreadable(f"{self._path}{name} appears {len(found)} times, and the limit is {maximum}")
        return [XmlNode(child, f"{self._path}{name}[{index}]/") for index, child in enumerate(found, 1)]

    def child(self, name: str) -> "XmlNode":
        return XmlNode(self._one(name), f"{self._path}{name}/")

    def text(self, name: str, form: Form) -> str:
        element = self._one(name)
        text = (element.text or "").strip()
        if len(element) or not re.fullmatch(form.pattern, text):
            raise Unreadable(f"{self._path}{name} should be {form.wanted}, not {text[:70]!r}")
        return text

    def optional(self, name: str, form: Form) -> str | None:
        return self.text(name, form) if self.has(name) else None

    def coded(self, name: str, length: int) -> Coded:
        text = self.text(name, Form(f".{{1,{length}}}", f"1 to {length} characters"))
        if not _SCHEME.fullmatch(scheme := self._one(name).get("codingScheme", "").strip()):
            raise Unreadable(f"{self._path}{name} should have a codingScheme, such as A01, not {scheme[:10]!r}")
        return Coded(text, scheme)

    def instant(self, name: str, form: Form) -> float:
        try:
            return datetime.fromisoformat(self.text(name, form)).timestamp()
        except ValueError as error:
            raise Unreadable(f"{self._path}{name} is not a time: {error}") from None

    def span(self, name: str) -> TimeInterval:
        interval = self.child(name)
        return TimeInterval(interval.instant("start", TO_THE_MINUTE), interval.instant("end", TO_THE_MINUTE))

    def _one(self, name: str) -> Element:
        found = self._children.get(self._prefix + name, [])
        if len(found) != 1:
            raise Unreadable(f"{self._path}{name} {'appears more than once' if found else 'is missing'}")
        return found[0]


def if_readable(read: Callable[[], T]) -> T | None:
    """What `read` returns, or None if the field is missing or malformed."""
    try:
        return read()
    except Unreadable:
        return None
