"""Text and TOML files, read however an editor saved them."""

import codecs
import re
import tomllib
from pathlib import Path

from cellbeam.errors import InputError, spelled_out
from cellbeam.files.validation import Model, naming, validate

__all__ = ["read_text", "read_toml", "validate"]

MAX_TEXT_BYTES = 8 * 1024**2

# UTF-32 comes first: its little-endian mark starts with UTF-16's.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
)
# Without a mark, the zero bytes of the leading ASCII characters tell the encoding.
_ZERO_PATTERNS: dict[tuple[bool, ...], str] = {
    (False, True, True, True): "utf-32-le",
    (True, True, True, False): "utf-32-be",
    (False, True, False, True): "utf-16-le",
    (True, False, True, False): "utf-16-be",
}
_SYNTAX_HINTS = (
    (r"[“”‘’„]", 'use straight quotes (")'),
    (r"[−–—]\s*\d", "use a plain hyphen (-) as the minus sign"),
    (r"[\xa0\u2000-\u200b\u202f\u3000\ufeff]", "the line holds an invisible or non-breaking space"),
    (r"=\s*[-+]?\d+,\d", "write decimals with a point, and lists in [brackets]"),
    (r'=\s*"[^"]*\\', "write paths with / or in 'single quotes'"),
    (r"=\s*(True|False|TRUE|FALSE)\b", "write true and false in lower case"),
    (r"=\s*[-+]?\.\d", "write a digit before the decimal point"),
    (r"=\s*[-+]?[\d.]+\s*(?![eE][-+]?\d)[^\W\d]", "leave out the unit; the key's name gives it"),
    (r"=\s*[^\W\d]", 'put text in "quotes"'),
)


def read_text(path: str | Path, max_bytes: int = MAX_TEXT_BYTES) -> str:
    """Read UTF-8, UTF-16 or UTF-32, and return it with no byte-order mark and with LF line ends."""
    with naming(path):
        with Path(path).open("rb") as file:
            data = file.read(max_bytes + 1)
        if len(data) > max_bytes:
            raise InputError(f"too large for a text file; the limit is {max_bytes:,} bytes")
        return _decode(data).lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n")


def read_toml(path: str | Path, model_class: type[Model]) -> Model:
    """Read a TOML file as `model_class`. Raises InputError, naming the file, key and cause."""
    text = read_text(path)
    with naming(path):
        try:
            data = tomllib.loads(text)
        except ValueError as error:
            raise InputError(f"not valid TOML: {error}{_excerpt(text, str(error))}") from None
        except RecursionError:
            raise InputError("not valid TOML: it is nested too deeply") from None
    return validate(model_class, data, path)


def _encoding(data: bytes) -> str:
    for mark, encoding in _BYTE_ORDER_MARKS:
        if data.startswith(mark):
            return encoding
    return _ZERO_PATTERNS.get(tuple(byte == 0 for byte in data[:4]), "utf-8")


def _decode(data: bytes) -> str:
    encoding = _encoding(data)
    if "\0" in data.decode(encoding, errors="replace"):
        raise InputError("holds binary data, not text")
    try:
        return data.decode(encoding)
    except UnicodeDecodeError as error:
        # Guessing among legacy code pages would garble names in silence.
        line = data[: error.start].decode(encoding).count("\n") + 1
        raise InputError(
            f"line {line} is not valid {encoding.upper()} (byte 0x{data[error.start]:02x}); "
            "save the file as UTF-8"
        ) from None


def _excerpt(text: str, message: str) -> str:
    """The line that a syntax error points at, with a hint if the slip is a common one."""
    if numbered := re.search(r"\(at line (\d+), column \d+\)$", message):
        line = text.split("\n")[int(numbered[1]) - 1].strip(" \t")[:80]
    else:
        return ""
    code = line.partition("#")[0]
    hints = (f"; {hint}" for pattern, hint in _SYNTAX_HINTS if re.search(pattern, code))
    return f": `{spelled_out(line)}`{next(hints, '')}"
