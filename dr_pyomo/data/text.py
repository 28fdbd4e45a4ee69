"""Text files, in whichever encoding an editor or spreadsheet saved them."""

import codecs
import re
import unicodedata
from pathlib import Path

from dr_pyomo.errors import InputError, nearest

MAX_BYTES = 64 * 2**20

# UTF-32 comes first, because its mark begins with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")


def require_file(path: Path) -> None:
    try:
        if path.is_dir():
            raise InputError("this is a folder. Name a file.")
        if path.exists():
            return
        match = nearest(path.name, (p.name for p in path.parent.iterdir())) if path.parent.is_dir() else None
    except (OSError, ValueError):
        match = None
    raise InputError("there is no such file. " + (f'Did you mean "{match}"?' if match else "Check the path."))


def _encodings(raw: bytes) -> list[str]:
    if marked := [encoding for mark, encoding in _MARKS.items() if raw.startswith(mark)]:
        return marked[:1]
    even, odd = raw[0:200:2].count(0), raw[1:200:2].count(0)
    if max(even, odd) > min(len(raw), 200) // 10:
        return ["utf-16-le" if odd > even else "utf-16-be"]
    return ["utf-8", "cp1252"]


def _require_western(raw: bytes) -> None:
    """Any bytes decode as Windows-1252, but a long run of accents is another script, or damaged UTF-8."""
    if found := re.search(rb"[\x80-\xff]{4}|\xc3[\xa0-\xbf]", raw):
        line = raw.count(b"\n", 0, found.start()) + 1
        raise InputError("the text is not UTF-8, and its encoding is ambiguous. Save it as UTF-8.", f"line {line}")


def read_text(path: Path) -> str:
    """The file's text, with plain line ends."""
    require_file(path)
    try:
        with path.open("rb") as file:
            raw = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise InputError(f"the file cannot be read: {error.strerror}. Check its permissions.") from None
    if len(raw) > MAX_BYTES:
        raise InputError(f"the file is over the limit of {MAX_BYTES // 2**20} MB. Check that it is the right one.")
    if raw.startswith(_WORKBOOKS):
        raise InputError("this is a workbook or an archive, not text. Save the sheet as CSV.")
    for encoding in _encodings(raw):
        if encoding == "cp1252":
            _require_western(raw)
        try:
            text = raw.decode(encoding)
        except UnicodeDecodeError:
            continue
        if "\0" not in text:
            return unicodedata.normalize("NFC", text).replace("\r\n", "\n").replace("\r", "\n")
    raise InputError("the file is not plain text in a known encoding. Save it again as UTF-8.")
