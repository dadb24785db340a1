"""Names of modalities, and guessing one from the name of a scan."""

import re
from collections.abc import Sequence

from bayesreg.errors import SettingsError

_AGENT = r"(?:post|ce|gd|gad|gado|contrast|km)"
# The first match wins: a FLAIR is often called T2 FLAIR, and a contrast T1 is a T1.
_PATTERNS = {
    "flair": r"(?:t2w?)?flair|t2f|tirm",
    "t1post": rf"t1w?(?:{_AGENT}|c)|(?:t1w?|mprage)(?: .*)? (?:{_AGENT}|c)|{_AGENT}(?: .*)? (?:t1w?|mprage)",
    "t1": r"t1[wn]?|mprage|spgr",
    "t2": r"t2w?",
    "pd": r"pdw?",
    "ct": r"ct",
    "pet": r"pet",
    "adc": r"adc",
    "dwi": r"dwi",
    "swi": r"swi",
}
COMMON_MODALITIES = ("t1", "t1post", "t2", "flair", "pd", "ct")


def guess_modality(name: str) -> str:
    """The modality that a file's or a volume's name suggests, or "" if it suggests none."""
    last = re.split(r"[/\\]", name.rstrip("/\\"))[-1]
    words = " ".join(re.findall(r"[a-z0-9]+", last.lower()))
    return next((found for found, pattern in _PATTERNS.items() if re.search(rf"\b(?:{pattern})\b", words)), "")


def standard_name(modality: str) -> str:
    """Lower case, with usual spellings such as T1w and t1ce made one. The name becomes part of a file's name."""
    name = modality.strip().lower()
    if not re.fullmatch(r"[\w+-]{0,40}", name):
        raise SettingsError(f"{modality!r} cannot name a modality. Use up to 40 letters, digits, '+', '-' and '_'.")
    return next((found for found, pattern in _PATTERNS.items() if re.fullmatch(pattern, name)), name)


def resolve_modalities(given: Sequence[str] | None, names: Sequence[str]) -> list[str]:
    """One modality for each scan: as given, else guessed from its name, else ""."""
    if isinstance(given, str):
        given = given.split(",")
    if given is not None and len(given) != len(names):
        raise SettingsError(
            f"There are {len(names)} images but {len(given)} modalities ({', '.join(given)}). "
            "Give one for each image, in the same order, or none to have them guessed."
        )
    return [
        standard_name(each) or guess_modality(name)
        for each, name in zip(given or [""] * len(names), names, strict=True)
    ]
