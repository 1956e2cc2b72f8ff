"""Decodes text files in any common encoding, and makes users' text safe for terminals and spreadsheets."""

import codecs
import difflib
import re
from collections.abc import Iterable, Mapping
from typing import NamedTuple

from sidecar._domain.errors import SidecarError

# UTF-32's little-endian mark starts with UTF-16's, so it is tried first.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
# A file without a mark that starts with ASCII shows its encoding by which of its first four bytes are zero.
_ZEROS = {"0111": "utf-32-le", "1110": "utf-32-be", "0101": "utf-16-le", "1010": "utf-16-be"}
_FORMULA = re.compile(r"'*(?:\s*[=+\-@\uff1d\uff0b\uff0d\uff20]|[\t\r\n])")


class TextError(SidecarError):
    """A file that is not text in any encoding that can be recognised."""


class Decoded(NamedTuple):
    text: str
    guessed: bool  # it is in some legacy code page, and was read as Windows-1252


def decode(data: bytes, name: str, encoding: str | None = None) -> Decoded:
    """The text of the file `name`, with `\\n` line ends. A byte order mark overrides `encoding`."""
    known = _marked_encoding(data) or encoding
    try:
        text, guessed = data.decode(known or "utf-8"), False
    except UnicodeError:
        if known:
            raise TextError(f"{name}: it is not valid {known}; save it again as UTF-8") from None
        text, guessed = data.decode("cp1252", errors="replace"), True
    except (LookupError, ValueError):
        raise TextError(f"{name}: there is no encoding {printable(str(known))}; try cp1252") from None
    if "\0" in text:
        raise TextError(f"{name}: it is a binary file; save it as plain text in UTF-8")
    text = text.lstrip("\ufeff").removesuffix("\x1a")  # DOS tools end a file with Ctrl-Z
    return Decoded(text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n"), guessed)


def _marked_encoding(data: bytes) -> str | None:
    for mark, encoding in _BYTE_ORDER_MARKS:
        if data.startswith(mark):
            return encoding
    return _ZEROS.get("".join("0" if byte else "1" for byte in data[:4]))


def printable(text: str, limit: int = 200) -> str:
    """One line of at most about `limit` characters, with control characters escaped."""
    shown = "".join(each if each.isprintable() else ascii(each)[1:-1] for each in text[:limit])
    return shown + "..." if len(text) > limit else shown


def quoted(value: object) -> str:
    """Quotes a value for an error message. Collections are not shown: they may hold secrets."""
    if isinstance(value, dict | list | tuple):
        return "a mapping" if isinstance(value, dict) else "a list"
    return f"'{printable(str(value), 60)}'"


def suggestion(word: str, choices: Iterable[str], otherwise: str = "") -> str:
    """A hint for a misspelt `word`: the nearest choice, or else `otherwise` or a list of all choices.

    If `choices` is a mapping, `word` is compared with its keys and the hint gives the value.
    """
    cures = choices if isinstance(choices, Mapping) else {choice: choice for choice in choices}
    by_lower = {choice.lower(): cure for choice, cure in cures.items()}
    if near := difflib.get_close_matches(word[:100].lower(), by_lower, 1, 0.7):
        return f"did you mean {by_lower[near[0]]}?"
    return otherwise or "use one of " + ", ".join(by_lower.values())


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1 and not noun.endswith('s'))}"


def listed(names: Iterable[str], most: int = 10) -> str:
    """Each name once, with a count in place of those after the first `most`."""
    distinct = list(dict.fromkeys(names))
    rest = f" and {len(distinct) - most:,} more" * (len(distinct) > most)
    return ", ".join(printable(name, 60) for name in distinct[:most]) + rest


def csv_safe(text: str) -> str:
    """Escapes a CSV cell, so that no spreadsheet runs it as a formula."""
    return "'" + text if _FORMULA.match(text) else text


def csv_unsafe(cell: str) -> str:
    """Undoes `csv_safe`."""
    return cell[1:] if cell.startswith("'") and _FORMULA.match(cell) else cell
