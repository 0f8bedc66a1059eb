"""What the name of a table's column says: its quantity, its unit, and the confidence level of an error."""

import re
from statistics import NormalDist
from typing import NamedTuple

from jaxcitcom.io.text.vertical import words
from jaxcitcom.materials import YEAR

_LENGTHS = {"mm": 1e-3, "cm": 1e-2, "km": 1e3} | dict.fromkeys(("m", "metres", "meters"), 1.0)
_TIMES = {
    "s": 1.0,
    **dict.fromkeys(("a", "y", "yr", "yrs", "year", "years"), YEAR),
    **dict.fromkeys(("ka", "ky", "kyr", "kyrs"), 1e3 * YEAR),
}
_QUALIFIERS = "in per cal calendar calibrated bp deg degree degrees decimal dd wgs msl amsl asl"
_UNIT_WORDS = {*_LENGTHS, *_TIMES, *_QUALIFIERS.split()}
_ERROR_WORDS = {"error", "errors", "err", "sigma", "sig", "std", "stdev", "sd", "uncertainty", "unc"}
_SYNONYMS = dict.fromkeys(_ERROR_WORDS, "error") | {"plus": "upper", "minus": "lower"}
_CALIBRATED = {"cal", "calendar", "calibrated"}
_ANGLES = {"longitude", "lon", "long", "latitude", "lat"}
_COMPASS = {"e": 1, "east": 1, "n": 1, "north": 1, "w": -1, "west": -1, "s": -1, "south": -1}

_BRACKET = re.compile(r"[(\[][^)\]]*[)\]]")
_SIGMAS = re.compile(
    r"(?<![\d.])([1-3](?:\.\d+)?)[ _-]?(?:σ|(?:sigmas?|sig|std|s\.?d\.?|s\.?e\.?|s)(?![a-z]))", re.IGNORECASE
)
_PER_CENT = re.compile(
    r"(?<![\d.])((?:68|90|95|99)(?:\.\d+)?)(?!\d)[ _]?(%|pct)?"
    r"(?:[ _]?(?:c\.?i\.?|confidence(?: interval)?)(?![a-z]))?",
    re.IGNORECASE,
)
_SCALE = re.compile(r"(?:1e|10\^)(-\d\d?)", re.IGNORECASE)
# Digits that do not scale a value: those of "per year", of a datum, and of the range of longitudes.
_HARMLESS_DIGITS = re.compile(
    r"(?<=[a-z])\^?-1(?!\d)|wgs[ _-]?84|1950|(?:0|-180)\W{1,3}(?:to )?\+?(?:360|180)", re.IGNORECASE
)
_RADIOCARBON = re.compile(r"(?:14|¹⁴)[ -]?C(?![a-z])|(?<![a-z])C[ -]?14|radiocarbon", re.IGNORECASE)
_EITHER_SIGN = re.compile(r"±|\+ ?/? ?-")
_PLUS, _MINUS = re.compile(r"\+"), re.compile(r"(?<![^\W_])-|-(?![^\W_])")


class Label(NamedTuple):
    """The name of a table's column, parsed into its quantity, units and confidence level.

    Attributes:
        text: the name as the file has it.
        key: the name's words without units, with "error" for every word that means one. It identifies the
            column.
        stem: like `key`, but only of the part of the name outside brackets.
        sigmas: how many standard deviations an error in this column spans.
        direction: -1 for degrees west or south, and else 1.
        length, time: the units that the name gives, in metres and in seconds, or None if it gives none.
        scale: the power of ten that the name gives, as in value_1e-11, or None.
        is_radiocarbon: whether the column holds uncalibrated radiocarbon years.
        has_stray_number: whether a number in the name was not understood, and so may be a scale or a
            confidence level.
    """

    text: str
    key: frozenset[str]
    stem: frozenset[str]
    sigmas: float
    direction: int
    length: float | None
    time: float | None
    scale: float | None
    is_radiocarbon: bool
    has_stray_number: bool


def has_plus_sign(text: str) -> bool:
    """Whether a column's name has a + that is not part of +/- or of a range of longitudes."""
    return "+" in _HARMLESS_DIGITS.sub("", _EITHER_SIGN.sub("", text))


def read_label(text: str, signed: bool = False) -> Label:
    """Parses the name of a table's column, such as "age error (2 sigma, ka)", into a `Label`.

    With `signed`, a + or a - in the name of an error marks it as the upper or the lower error.
    """
    rest = text[:300]
    is_radiocarbon = bool(_RADIOCARBON.search(rest)) and not _CALIBRATED.intersection(words(rest))
    scale = _SCALE.search(rest)
    for pattern in (_RADIOCARBON, _SCALE, _HARMLESS_DIGITS):
        rest = pattern.sub(" ", rest)
    rest, sigmas = _without_confidence(_EITHER_SIGN.sub(" error ", rest))
    # GNSS tables shorten "sigma" to a leading s, as in s_up.
    rest = re.sub(r"^\W*s(?=[ _][a-z])", "error", rest.replace("σ", " error "), flags=re.IGNORECASE)
    is_error = bool(_ERROR_WORDS.intersection(words(rest)))
    if signed and is_error:
        rest = _MINUS.sub(" lower ", _PLUS.sub(" upper ", rest))
    parts = words(rest)
    ignored = _UNIT_WORDS | ({*_COMPASS} if _ANGLES.intersection(parts) else set())

    def key(name: str) -> frozenset[str]:
        return frozenset(_SYNONYMS.get(word, word) for word in words(name) if word not in ignored)

    # "cal BP" is an age and "error (yr)" is the error of one, though neither says so.
    is_duration = _TIMES.keys() & parts and not (
        "per" in parts or "/" in rest or scale or _LENGTHS.keys() & parts
    )
    if key(rest) <= {"error", "lower", "upper"} and (
        _CALIBRATED.intersection(parts) or (is_error and is_duration)
    ):
        rest = f"age {rest}"
    numbered = rest if is_error else "".join(_BRACKET.findall(rest))
    return Label(
        text,
        key(rest),
        key(_BRACKET.sub(" ", rest)) | ({"error"} if is_error else set()),
        sigmas,
        min((_COMPASS.get(word, 1) for word in parts), default=1),
        next((_LENGTHS[word] for word in parts if word in _LENGTHS), None),
        next((_TIMES[word] for word in parts if word in _TIMES), None),
        10.0 ** int(scale[1]) if scale else None,
        is_radiocarbon,
        bool(re.search(r"[\d%³⁶]", numbered)),
    )


def _without_confidence(text: str) -> tuple[str, float]:
    """A column's name with "error" in place of a level such as 2σ or 95%, and that level in sigmas.

    A name without a level comes back as it is, with 1.
    """
    if match := _SIGMAS.search(text):
        return _PER_CENT.sub(" ", text.replace(match[0], " error ", 1)), float(match[1])
    match = _PER_CENT.search(text)
    if match and (match[2] or _ERROR_WORDS.intersection(words(text))):
        return text.replace(match[0], " error ", 1), NormalDist().inv_cdf(0.5 + float(match[1]) / 200)
    return text, 1.0
