"""XML in and out. Nothing that is read may fetch, expand or grow without bound."""

import codecs
import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from html import escape
from xml.etree.ElementTree import Element, ParseError, SubElement, TreeBuilder

from defusedxml import DefusedXmlException  # type: ignore[import-untyped]
from defusedxml.ElementTree import DefusedXMLParser  # type: ignore[import-untyped]

MAX_BYTES = 1_000_000
_MAX_DEPTH = 16
_MAX_ELEMENTS = 25_000
_HEAD_BYTES = 8192
_NOT_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")
_ROOT = re.compile(r"<(?:[\w.-]{1,60}:)?(\w{1,60}_MarketDocument)[\s>]")
_LEAF = re.compile(r"<(?:[\w.-]{1,60}:)?([\w.]{1,60})(\s[^<>]{0,200})?>([^<>&]{1,200})</")
_SCHEME = re.compile(r"""codingScheme\s*=\s*["'](\w{3})["']""")


class Unreadable(Exception):
    """Why a document is refused as a whole."""


@dataclass(frozen=True, slots=True)
class Coded:
    """The id of a party, an area or a resource, with the scheme that it belongs to."""

    id: str
    scheme: str


Field = tuple[str, "str | Coded | Sequence[Field] | None"]
"""An element's name and content. One without content is left out."""


class _BoundedBuilder(TreeBuilder):
    _depth = _count = 0

    def start(self, tag: str, attrs: dict[str, str], /) -> Element:
        self._depth += 1
        self._count += 1
        if self._depth > _MAX_DEPTH:
            raise Unreadable(f"elements are nested more than {_MAX_DEPTH} deep")
        if self._count > _MAX_ELEMENTS:
            raise Unreadable(f"the document has more than {_MAX_ELEMENTS} elements")
        return super().start(tag, attrs)

    def end(self, tag: str, /) -> Element:
        self._depth -= 1
        return super().end(tag)


def parse(payload: bytes) -> Element:
    """The root element of a document. Raises Unreadable."""
    if len(payload) > MAX_BYTES:
        raise Unreadable(f"the document is longer than {MAX_BYTES} bytes")
    source: bytes | str = payload
    # The bytes are believed before the declaration, which is often left over from an earlier encoding.
    with suppress(UnicodeDecodeError):
        source = payload.decode(_encoding(payload)).lstrip()
    parser = DefusedXMLParser(target=_BoundedBuilder(), forbid_dtd=True)
    try:
        parser.feed(source)
        root: Element = parser.close()
    except DefusedXmlException:
        raise Unreadable("a DTD or an entity declaration is not allowed") from None
    except (ParseError, ValueError, LookupError) as error:
        raise Unreadable(f"the document is not well-formed XML: {error}") from None
    return root


def salvage(payload: bytes) -> Element:
    """The plain fields near the top of a document that cannot be parsed: enough to address a refusal."""
    head = payload[:_HEAD_BYTES].decode(_encoding(payload), "replace")
    found = _ROOT.search(head)
    root = Element(found[1] if found else "unknown")
    for name, attributes, text in _LEAF.findall(head.partition("TimeSeries>")[0]):
        scheme = _SCHEME.search(attributes)
        SubElement(root, name, {"codingScheme": scheme[1]} if scheme else {}).text = text
    return root


def _encoding(payload: bytes) -> str:
    if payload.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if payload.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    return {b"<\0": "utf-16-le", b"\0<": "utf-16-be"}.get(payload[:2], "utf-8-sig")


def write(root: str, namespace: str, fields: Sequence[Field]) -> bytes:
    """A document as indented UTF-8. Characters that XML forbids become question marks."""
    lines = ['<?xml version="1.0" encoding="UTF-8"?>', f'<{root} xmlns="{namespace}">']
    _write(fields, "  ", lines)
    return _NOT_XML.sub("?", "\n".join([*lines, f"</{root}>", ""])).encode()


def _write(fields: Sequence[Field], indent: str, lines: list[str]) -> None:
    for name, content in fields:
        if isinstance(content, str):
            lines.append(f"{indent}<{name}>{escape(content, quote=False)}</{name}>")
        elif isinstance(content, Coded):
            lines.append(f'{indent}<{name} codingScheme="{content.scheme}">{escape(content.id, quote=False)}</{name}>')
        elif content is not None:
            lines.append(f"{indent}<{name}>")
            _write(content, indent + "  ", lines)
            lines.append(f"{indent}</{name}>")
