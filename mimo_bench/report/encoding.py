"""Text for a stream that lacks some characters, such as a redirected one on Windows."""

import codecs
import unicodedata

SPELLED = "mimo-bench-spelled"  # an error handler, for `encode` and `open`

_SIGNS = {"─": "-", "…": "~", "−": "-", "×": "x", "±": "+-", "≤": "<=", "≥": ">=", "→": "->"}
_SIGNS |= {"∞": "inf", "√": "sqrt", "²": "^2", "ᵀ": "^T", "ᴴ": "^H"}


def spelled(text: str, encoding: str) -> str:
    return text.encode(encoding, SPELLED).decode(encoding)


def _spell(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeEncodeError)
    character = error.object[error.start]
    _, is_greek, letter = unicodedata.name(character, "").lower().partition("greek small letter ")
    return _SIGNS.get(character, letter if is_greek else ascii(character)[1:-1]), error.start + 1


codecs.register_error(SPELLED, _spell)
