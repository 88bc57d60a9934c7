"""Text in any common encoding, and which of the text formats it is."""

import codecs
import io
import re
from collections.abc import Iterator
from typing import IO

from pfleak.errors import RecordError
from pfleak.records.formats import delimited, json_records, labview
from pfleak.records.names import folded
from pfleak.records.request import Request
from pfleak.records.table import MAX_WHOLE_BYTES, Parts

BLOCK_CHARACTERS = 4_000_000
MAX_LINE = 1_000_000
_SNIFFED_BYTES = 65_536
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_PAGES = ["cp1252", "gb18030", "cp1251", "cp932", "cp949", "cp950", "cp1250", "cp1254", "cp1253"]


def parts(stream: IO[bytes], source: str, request: Request) -> Parts:
    with _decoded(stream, source, request) as text:
        first = text.read(BLOCK_CHARACTERS)
        if re.match(json_records.SIGNATURE, first):
            # A JSON document may well be one line.
            yield from json_records.parts(_blocks(first, text, source, MAX_WHOLE_BYTES), source, request)
        else:
            reader = labview if first.startswith(labview.SIGNATURE) else delimited
            yield from reader.parts(_blocks(first, text, source, MAX_LINE), source, request)


def _decoded(stream: IO[bytes], source: str, request: Request) -> IO[str]:
    """A seekable stream as text with plain line ends."""
    head = stream.read(_SNIFFED_BYTES)
    stream.seek(0)
    marked = next((name for mark, name in _BYTE_ORDER_MARKS.items() if head.startswith(mark)), None)
    if not marked:
        request.applied.add("encoding")
    encoding = marked or request.options.encoding or _encoding(head, source, request)
    return io.TextIOWrapper(stream, encoding, errors="replace")


def _blocks(block: str, text: IO[str], source: str, longest: int) -> Iterator[str]:
    """Whole lines, a few megabytes at a time."""
    while block:
        block, start = block + text.readline(longest + 1), 0
        while len(block) - start > longest:
            if not (start := block.rfind("\n", start, start + longest + 1) + 1):
                raise RecordError(f"{source}: a line is longer than {longest:,} characters. Give a table.")
        # A logger that loses power pads its file with NUL, and old ones end it with Ctrl-Z.
        block = block.rstrip("\x1a")
        yield block.replace("\0", "") if "\0" in block else block
        block = text.read(BLOCK_CHARACTERS)


def _encoding(head: bytes, source: str, request: Request) -> str:
    if 4 * head[:400].count(0) > len(head[:400]):
        return "utf-16-le" if head[1:400:2].count(0) > head[:400:2].count(0) else "utf-16-be"
    if re.search(rb"[\x01-\x08\x0e-\x19]", head[:1000]):
        raise RecordError(
            f"{source}: this is neither text nor a known format. Export the samples as CSV or Parquet."
        )
    text = codecs.getincrementaldecoder("utf-8")("replace").decode(head)
    faults = text.count("\ufffd")
    if not faults or len(text) - len(text.encode("ascii", "ignore")) > 4 * faults:
        return "utf-8"
    foreign = b"\n".join(dict.fromkeys(re.findall(rb"[^\r\n,;\t]*[\x80-\xff][^\r\n,;\t]*", head[:-4])))
    wanted = [folded(column) for column in request.columns if not column.isascii()]
    for page in _CODE_PAGES:
        if any(name in folded(foreign.decode(page, "replace")) for name in wanted):
            return page
    guess = _likeliest_page(foreign)
    request.warn(
        f"Text that is not UTF-8 was read as {guess}. If names look wrong, give the encoding option."
    )
    return guess


def _likeliest_page(foreign: bytes) -> str:
    # Western text has its accents singly among plain letters, which is too little for statistics.
    if not re.search(rb"[\x80-\xff]{3}", foreign):
        return "cp1252"
    from charset_normalizer import from_bytes

    best = from_bytes(foreign, cp_isolation=_CODE_PAGES[1:]).best()
    return best.encoding if best else "cp1252"
