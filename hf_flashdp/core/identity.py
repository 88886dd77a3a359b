"""Decides when two ids name the same privacy unit.

Treating two people as one unit keeps the guarantee, and treating one person as two breaks it. So ids that might be the
same are merged.
"""

import hashlib
import re
import unicodedata
from collections.abc import Mapping

# What tools write where a value is missing. Such a row may belong to someone who has other rows.
# Those in lower case match in any case, except "nan": Nan is a name.
_PLACEHOLDERS = frozenset({"nan", "NaN", "NAN", "NaT", "NA", r"\N", "none", "null", "n/a", "#n/a", "<na>"})
_ROUNDED = "has an id that was rounded to a floating-point number (store ids as text)"
_NUMBER = re.compile(r"([+-]?)(?=\.?\d)(\d*)\.?(\d*)(?:e([+-]?\d{1,9}))?", re.ASCII)
# Past these, a floating-point type cannot hold every whole number.
_EXACT_BELOW = {"float16": 2**11, "bfloat16": 2**8, "float32": 2**24, "float64": 2**53}


class UnknownUnitError(ValueError):
    """An id does not say whose row it is. The text completes "Row 3 ...", and never quotes the id."""


def unit_key(value: object) -> bytes:
    """An id's hash: eight bytes, equal for ids that differ only in type, case, spaces or Unicode form."""
    return hashlib.blake2b(_spelling(value).encode(errors="surrogatepass"), digest_size=8).digest()


def _spelling(value: object) -> str:
    """The canonical text of an id, in which 7, 7.0 and "007" are alike. A tuple is one id of several parts."""
    precision = str(getattr(value, "dtype", "float64")).removeprefix("torch.")
    value = value.tolist() if hasattr(value, "tolist") else value  # NumPy's and torch's scalars
    if isinstance(value, tuple) and value:
        return "\0".join(map(_spelling, value))
    if isinstance(value, list | tuple | set | Mapping):
        raise UnknownUnitError("has no single id")
    if isinstance(value, float) and abs(value) > _EXACT_BELOW.get(precision, 2**53):
        raise UnknownUnitError(_ROUNDED)
    if isinstance(value, float) and precision == "float32":
        value = f"{value:.7g}" if value % 1 else value  # drop the digits that widening to float64 added
    text = value.decode(errors="surrogateescape") if isinstance(value, bytes) else str(value)
    if text.strip() in _PLACEHOLDERS or text.strip().lower() in _PLACEHOLDERS - {"nan"}:
        raise UnknownUnitError("has a placeholder in place of an id")
    if not text.isascii():  # fold case and form, make all digits ASCII, and drop invisible formatting characters
        text = unicodedata.normalize("NFKD", unicodedata.normalize("NFKD", text).upper().casefold())
        text = "".join(str(unicodedata.decimal(c, c)) for c in text if unicodedata.category(c) != "Cf")
    text = "".join(text.lower().split())
    if not text:
        raise UnknownUnitError("has no value")
    if number := _NUMBER.fullmatch({"true": "1", "false": "0"}.get(text, text)):
        sign, whole, fraction, exponent = number.groups()
        digits = (whole + fraction).lstrip("0")
        significant = digits.rstrip("0")
        power = int(exponent or 0) - len(fraction) + len(digits) - len(significant)
        if "." in text and ((exponent and int(exponent) > len(fraction)) or float(text) > 2**53):
            raise UnknownUnitError(_ROUNDED)  # as a spreadsheet prints a long one
        return f"{sign.strip('+')}{significant}e{power}" if significant else "0"
    return text
