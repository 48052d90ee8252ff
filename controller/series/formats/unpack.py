"""Tells a file's format from its content, and hands it to the reader of that format."""

import gzip
import io
import re
import zipfile
import zlib

from controller.series.formats.delimited import read_delimited
from controller.series.formats.entsoe import read_market_document
from controller.series.formats.json_tables import read_json
from controller.series.formats.sheet import MAX_BYTES, Sheet, check_bytes, listed
from controller.series.formats.workbook import read_workbook
from controller.site.read_options import ReadOptions
from drivers.common.errors import InputError
from drivers.common.tomlfile import decode

_ZIP, _GZIP = b"PK\x03\x04", b"\x1f\x8b"
_JSON = re.compile(r'\s*(?://.*\n\s*)?(?:\{|\[\s*(?:[\[{"\]]|null|-?\d[\d.eE+-]*\s*[,\]]))')
_DAMAGE = (zipfile.BadZipFile, zlib.error, OSError, EOFError, ValueError, RuntimeError, OverflowError)


def read_sheet(content: bytes, source: str, options: ReadOptions) -> Sheet:
    """The table in a file of any supported format, unpacked if need be. Raises InputError."""
    check_bytes(source, len(content))
    try:
        if content.startswith(_GZIP):
            content = gzip.GzipFile(fileobj=io.BytesIO(content)).read(MAX_BYTES + 1)
            check_bytes(source, len(content))
        elif content.startswith(_ZIP):
            archive = zipfile.ZipFile(io.BytesIO(content))
            if _is_workbook(archive, source):
                return read_workbook(content, source, options)
            content = _only_member(archive, source)
    except _DAMAGE:
        raise InputError(f"{source}: is a damaged or locked archive or workbook; download or save it again") from None
    text = content.decode(options.encoding, "replace").removeprefix("\ufeff") if options.encoding else decode(content)
    if "\0" in text[:4096] or text.startswith("%PDF"):
        raise InputError(f"{source}: line 1: is not text, xlsx, JSON or XML; save it as CSV or xlsx")
    text = _unfenced(text)
    if text[:1000].lstrip().startswith("<"):
        return read_market_document(text.lstrip(), source, options)
    if _JSON.match(text[:1000]):
        return read_json(text, source, has_times=options.start is None)
    return read_delimited(text, source, has_times=options.start is None)


def _is_workbook(archive: zipfile.ZipFile, source: str) -> bool:
    """Checks the unpacked size too. zipfile reads no further than a member's declared size, if it is deflated."""
    members = archive.infolist()
    check_bytes(source, sum(member.file_size for member in members))
    if any(member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED) for member in members):
        raise InputError(f"{source}: is packed in an unusual way; unpack it first")
    return "[Content_Types].xml" in archive.namelist()


def _only_member(archive: zipfile.ZipFile, source: str) -> bytes:
    names = [name for name in archive.namelist() if not name.endswith("/") and not name.startswith("__MACOSX")]
    if len(names) != 1:
        raise InputError(f"{source}: is an archive of {listed(names)}; unpack one, or save it as CSV or xlsx")
    with archive.open(names[0]) as member:
        return member.read(MAX_BYTES)


def _unfenced(text: str) -> str:
    """Without the fence of a Markdown code block, but with its lines, so that their numbers hold."""
    if not text.startswith("```"):
        return text
    return text[len(text.partition("\n")[0]) :].rstrip().removesuffix("```")
