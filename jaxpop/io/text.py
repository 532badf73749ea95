"""The bytes of a user's file as text, however their editor saved it."""

import codecs
import re
from pathlib import Path

from jaxpop._errors import InputError

# What word processors and PDFs put in place of the ASCII that was meant.
TYPOGRAPHY = str.maketrans(
    dict.fromkeys("\u2212\u2010\u2011\u2012\u2013\u2014\uff0d", "-")
    | dict.fromkeys("\u00a0\u2009\u202f", " ")
    | dict.fromkeys("\u200b\ufeff", "")
)

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def _encoding(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    head = data[:4096]
    if head.count(0) > len(head) // 8:
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        data.decode("utf-8")
    except UnicodeDecodeError:
        # A Cyrillic word is all high bytes; a Western one has them beside ASCII letters.
        western = len(re.findall(rb"[A-Za-z][\xc0-\xff]|[\xc0-\xff][A-Za-z]", data))
        cyrillic = len(re.findall(rb"[\xc0-\xff]{2}", data))
        return "cp1252" if western > cyrillic else "cp1251"
    return "utf-8"


def read_bytes(path: Path, limit: int) -> bytes:
    """The file's content, refused unread if it is longer than `limit` bytes."""
    try:
        with path.open("rb") as file:
            size = path.stat().st_size
            # A pipe or a device reports no size.
            data = b"" if size > limit else file.read(size or limit + 1)
    except OSError as error:
        raise InputError(f"cannot be read ({error.strerror}). Check the path.") from None
    if max(size, len(data)) > limit:
        raise InputError(f"is larger than the limit of {limit:,} bytes. Is it the right file?")
    return data


def decode(data: bytes) -> str:
    """UTF-8, UTF-16, UTF-32, Windows-1251 or Windows-1252, with any line ends, as plain text."""
    encoding = _encoding(data)
    try:  # Another code page may use a byte that this one leaves out.
        text = data.decode(encoding, "replace" if encoding.startswith("cp") else "strict")
    except UnicodeDecodeError:
        text = "\0"
    if "\0" in text:
        raise InputError("is not a text file. Save it as plain text in UTF-8.")
    return text.replace("\r\n", "\n").replace("\r", "\n").removesuffix("\x1a")


def read_text(path: Path, limit: int) -> str:
    return decode(read_bytes(path, limit))
