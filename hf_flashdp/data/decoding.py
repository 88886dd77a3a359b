"""Opening a text file as people save them: any usual encoding, any line ending, gzipped or not."""

import codecs
import contextlib
import gzip
import io
import re
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

_MARKS = (  # UTF-32's little-endian mark begins with UTF-16's
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# Among the bytes that are not UTF-8: a run of letters, a run of changing letters and symbols (two-byte encodings,
# but not a ruled line), or a byte that Windows-1252 lacks.
_NOT_WESTERN = re.compile(r"[\udcc0-\udcff]{4}|(?:([\udca1-\udcff])(?!\1)){6}|[\udc81\udc8d\udc8f\udc90\udc9d]")
_WAY_OUT = "Save it as UTF-8, or name its encoding with --encoding."


@contextlib.contextmanager
def open_text(path: Path, encoding: str | None = None, max_bytes: int | None = None) -> Iterator[tuple[IO[str], str]]:
    """The file, with every line ending read as \\n, and its encoding. Detection looks at up to `max_bytes`."""
    try:
        if encoding is not None:
            encoding = {"utf-8": "utf-8-sig"}.get(codecs.lookup(encoding).name, encoding)
    except LookupError:
        raise ValueError(f"'{encoding}' is not an encoding. Examples are utf-8, utf-16 and cp1252.") from None
    try:
        encoding = encoding or _detect(path, max_bytes)
        with io.TextIOWrapper(_open_bytes(path), encoding) as file:
            yield file, encoding
    except UnicodeError as error:
        raise ValueError(f"{path} is not valid {encoding} ({getattr(error, 'reason', error)}). {_WAY_OUT}") from None
    except (EOFError, gzip.BadGzipFile, zlib.error) as error:
        raise ValueError(f"{path} is a damaged gzip file ({error}). Compress or download it again.") from None


def _open_bytes(path: Path) -> Any:
    with path.open("rb") as file:
        is_gzip = file.read(2) == b"\x1f\x8b"
    return gzip.open(path) if is_gzip else path.open("rb")


def _detect(path: Path, max_bytes: int | None) -> str:
    with _open_bytes(path) as file:
        start = file.read(4096)
    for mark, encoding in _MARKS:
        if start.startswith(mark):
            return encoding
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) > max(len(start) // 20, 10 * min(even, odd)):
        return "utf-16-be" if even > odd else "utf-16-le"
    if even or odd:
        raise ValueError(f"{path} holds NUL bytes, so it is not text in an encoding that can be recognised. {_WAY_OUT}")
    # One bad byte anywhere changes the answer, so the whole file is read.
    decoder, lines = codecs.getincrementaldecoder("utf-8")("surrogateescape"), 1
    bad_line, has_utf8, has_runs = None, False, False
    with _open_bytes(path) as file:
        while True:
            block = file.read(2**20)
            text = decoder.decode(block, final=not block)
            if not text.isascii():
                if bad := re.search("[\udc80-\udcff]", text):
                    bad_line = bad_line or lines + text.count("\n", 0, bad.start())
                    has_runs |= bool(_NOT_WESTERN.search(text))
                has_utf8 = has_utf8 or bool(re.search("[^\x00-\x7f\udc80-\udcff]", text))
            lines += text.count("\n")
            if not block or (max_bytes and file.tell() > max_bytes):
                break
    if bad_line is None:
        return "utf-8"
    if has_utf8 or has_runs:  # Western text has accents one or two at a time
        problem = "mixes UTF-8 with another encoding" if has_utf8 and not has_runs else "is not UTF-8 or Windows-1252"
        raise ValueError(f"{path} {problem}: see line {bad_line}. {_WAY_OUT}")
    return "cp1252"
