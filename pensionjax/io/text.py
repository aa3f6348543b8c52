"""The one place where a user's file becomes bytes and text."""

import codecs
import itertools
import os
import warnings
from collections.abc import Iterable
from pathlib import Path

from pensionjax.core.errors import InputError

MAX_FILE_BYTES = 64 * 2**20

PathLike = str | os.PathLike[str]

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_bytes(path: PathLike, limit: int = MAX_FILE_BYTES) -> bytes:
    """The contents of a file of at most `limit` bytes."""
    try:
        with Path(path).open("rb") as file:
            data = file.read(limit + 1)
    except FileNotFoundError:
        raise InputError(f"{path}: there is no such file.") from None
    except IsADirectoryError:
        raise InputError(f"{path}: is a folder, where a file was expected.") from None
    except (OSError, ValueError) as error:
        raise InputError(f"{path}: cannot be read ({getattr(error, 'strerror', error)}).") from None
    if len(data) > limit:
        raise InputError(f"{path}: is over the limit of {limit // 2**20} MB. Save only the part you need.")
    return data


def encoding_of(parts: Iterable[bytes], source: PathLike) -> str:
    """The encoding of a file in `parts`: UTF-8, UTF-16, UTF-32 or, failing those, Windows code page 1252."""
    parts = iter(parts)
    data = next(parts, b"")
    encoding, start = next((name for mark, name in _MARKS if data.startswith(mark)), None), data[:400]
    if encoding is None and start.count(0) > len(start) // 4:
        encoding = "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    try:
        for _ in codecs.iterdecode(itertools.chain([data], parts), encoding or "utf-8"):
            pass
    except UnicodeDecodeError:
        if encoding:
            raise InputError(f"{source}: is not text, or is cut short. Save it again as UTF-8.") from None
        return "cp1252"
    return encoding or "utf-8"


def decode(data: bytes, source: PathLike, shown: bool = False) -> str:
    """Text with plain line ends. Code page 1252 is warned of only if the file's words will be `shown`."""
    encoding = encoding_of([data], source)
    text = data.removeprefix(codecs.BOM_UTF8).decode(encoding, errors="replace")
    if shown and encoding == "cp1252":
        warnings.warn(f"{source}: is not UTF-8, so it was read as Windows-1252. Save it as UTF-8.", stacklevel=2)
    text = text.replace("\ufeff", "").rstrip("\x00\x1a")
    if "\x00" in text:
        raise InputError(f"{source}: is not a text file. Save it again as UTF-8.")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
