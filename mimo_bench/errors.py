"""The errors that users meet, and the wording they share."""

import difflib
import warnings
from collections.abc import Iterable


class InputError(ValueError):
    """Bad input. The message is one line that names the cause and the remedy."""


class InputWarning(UserWarning):
    """Input that was used, but may not mean what it was taken to. One line, with the remedy."""


class DetectorError(RuntimeError):
    """A detector returned something that cannot be scored."""


class NotFinite(DetectorError):
    """A detector returned NaN or infinity."""


def warn(message: str) -> None:
    warnings.warn(message, InputWarning, stacklevel=2)


def unknown(kind: str, name: str, known: Iterable[str]) -> InputError:
    """The error for a name that is not among `known`, with the nearest match if one is close."""
    names = list(known)
    close = difflib.get_close_matches(name.lower(), names, n=1)
    guess = f"did you mean '{close[0]}'? Choose" if close else "choose"
    return InputError(f"unknown {kind} {name!r}; {guess} from: {', '.join(names) or '(none)'}")


def one_line(error: BaseException, limit: int = 400) -> str:
    """Any exception as one printable line of bounded length."""
    own = isinstance(error, InputError | DetectorError)
    text = str(error) if own else f"{type(error).__name__}: {error}".removesuffix(": ")
    text = printable(text)
    return text if own or len(text) <= limit else text[: limit - 3] + "..."


def printable(text: str) -> str:
    """`text` on one line, without the control characters that a terminal would obey."""
    return " ".join("".join(c if c.isprintable() else " " for c in text).split())
