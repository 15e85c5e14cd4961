"""Turn the bytes of a text file into text."""

import codecs
import re

from charset_normalizer import from_bytes

from bayescount.errors import InputError
from bayescount.io.reading.grid import shown
from bayescount.io.reading.notes import Notes

# UTF-32 comes first because its little-endian mark starts with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_CODE_PAGES = [*(f"cp{page}" for page in range(1250, 1258)), "cp932", "gbk", "cp949", "cp950"]
_CONTROL = re.compile(r"[\x01-\x08\x0e-\x19]")
# Other alphabets, read as Western European, show as runs of accents or symbols inside words.
_NOT_WESTERN = re.compile(r"[^\x00-\x7f]{4}|[À-ÿ]{3}|[ƒ†‡ˆ‰‹›˜¡-©«-´¶-¹»-¿×÷](?<![¡¿«°´])[^\W\d]")
_SAMPLE = 65_536


def decode(raw: bytes, encoding: str | None, notes: Notes) -> str:
    """Decode by the byte-order mark, else by `encoding`, else by what the bytes suggest."""
    marked = next((name for mark, name in _MARKS.items() if raw.startswith(mark)), None)
    encoding = marked or encoding or _unmarked_utf16(raw[:_SAMPLE])
    if encoding is None:
        _require_text(raw[:_SAMPLE].decode("latin-1"))
        try:
            return raw.decode("utf-8")
        except UnicodeDecodeError as error:
            encoding = _code_page(raw, error.start, notes)
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError as error:
        line = raw[: error.start].decode(encoding, "replace").count("\n") + 1
        advice = "Save the file again as UTF-8" + ("" if marked else ", or set the encoding option")
        raise InputError(
            f"Line {line} is not valid {encoding} (byte 0x{raw[error.start]:02X}). {advice}."
        ) from None
    except (LookupError, ValueError):
        raise InputError(
            f"Unknown encoding {encoding!r}. Usual ones are 'utf-8', 'utf-16' and 'cp1252'."
        ) from None
    _require_text(text[:_SAMPLE])
    return text


def _require_text(sample: str) -> None:
    if len(_CONTROL.findall(sample)) > len(sample) / 100:
        raise InputError("The file is binary, not a table. Save the data as CSV or xlsx.")


def _unmarked_utf16(sample: bytes) -> str | None:
    """The UTF-16 encoding of text that has no byte-order mark, or None if it is not UTF-16.

    In UTF-16, every digit and separator has a zero byte, always on the same side.
    """
    even, odd = sample[::2].count(0), sample[1::2].count(0)
    if max(even, odd) > max(len(sample) / 4, 10 * min(even, odd)):
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _code_page(raw: bytes, first_bad: int, notes: Notes) -> str:
    """Choose the code page of a file that is not UTF-8, and say so unless it is beyond doubt."""
    start = max(0, first_bad - 1000)
    fields = re.split(rb'[\r\n\t,;"]', raw[start : start + 16 * _SAMPLE])
    foreign = list(dict.fromkeys(field for field in fields if not field.isascii()))[:1000]
    sample = b" ".join(foreign)

    as_utf8 = sample.decode("utf-8", "replace")
    broken = as_utf8.count("\ufffd")
    if sum(not character.isascii() for character in as_utf8) >= 2 * broken:
        return "utf-8"  # UTF-8 with a damaged spot, which decoding will point out.

    western = sample.decode("cp1252", "replace")
    if "\ufffd" not in western and not _NOT_WESTERN.search(western):
        # The Central European page is the one that can pass for the Western one.
        doubtful = [f for f in foreign if f.decode("cp1252") != f.decode("cp1250", "replace")]
        if doubtful:
            _report_guess("cp1252", doubtful[0], notes)
        return "cp1252"

    best = from_bytes(sample, cp_isolation=_CODE_PAGES).best()
    if best is not None and best.coherence >= 0.5:
        _report_guess(best.encoding, foreign[0], notes)
        return best.encoding
    before = raw[:first_bad]
    line = (before.count(b"\n") or before.count(b"\r")) + 1
    raise InputError(
        f"Line {line} is not UTF-8, and the file does not show which code page it uses. Set the "
        "encoding option, such as 'cp1252' (Western), 'cp1250' (Central European), 'cp1251' "
        "(Cyrillic), 'gbk' (Chinese), 'cp932' (Japanese) or 'cp949' (Korean)."
    )


def _report_guess(encoding: str, example: bytes, notes: Notes) -> None:
    notes.add(
        f"The file is not UTF-8 and was read as {encoding}, which gives "
        f"{shown(example.decode(encoding, 'replace'))}. Set the encoding option to confirm or "
        "change this."
    )
