"""Keeps the output readable where its encoding lacks our table lines and signs, as cp1252 does."""

import codecs
import sys
import unicodedata

# The signs that may stand in a table take one character, so that its columns stay aligned.
SIGNS = {"−": "-", "–": "-", "—": "-", "×": "x", "·": "*", "’": "'", "“": '"', "”": '"'}
SIGNS |= {"±": "+-", "²": "^2", "≤": "<=", "≥": ">=", "→": "->", "÷": "/"}
SIGNS |= {"∞": "inf", "√": "sqrt", "Σ": "sum "}


def fall_back_to_ascii() -> None:
    codecs.register_error("dmac_gym.ascii", _transliterate)
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="dmac_gym.ascii")


def _transliterate(error: UnicodeError) -> tuple[str, int]:
    if not isinstance(error, UnicodeEncodeError):
        raise error
    return "".join(map(_in_ascii, error.object[error.start : error.end])), error.end


def _in_ascii(sign: str) -> str:
    name = unicodedata.name(sign, "")
    if sign in SIGNS:
        return SIGNS[sign]
    if name.startswith("BOX DRAWINGS"):
        return "+" if " AND " in name else "|" if "VERTICAL" in name else "-"
    if name.startswith("GREEK SMALL LETTER"):
        return name.split()[3].lower().replace("lamda", "lambda")
    plain = unicodedata.normalize("NFKD", sign).encode("ascii", "ignore")  # ℓ is l, and ő is o
    return (plain or sign.encode("ascii", "backslashreplace")).decode()
