"""The one exception family for mistakes that a user can mend."""


class BayesRegError(Exception):
    """A problem whose message names the file or setting, the cause and the remedy."""


class InputError(BayesRegError):
    """An image, label map, transform, table or checkpoint cannot be used."""


class SettingsError(BayesRegError):
    """An option has a value that cannot work."""


class OutputError(BayesRegError):
    """A result cannot be written where it was asked for."""


class Cancelled(BayesRegError):
    """Raised by a progress callback to stop the work."""

    def __init__(self, message: str = "Cancelled.") -> None:
        super().__init__(message)


def require_choice(setting: str, value: object, choices: tuple[object, ...]) -> None:
    """Raise `SettingsError` unless `value` is one of `choices`."""
    if value not in choices:
        raise SettingsError(f"{setting} is {value!r}; choose one of {', '.join(map(str, choices))}.")


def require_range(setting: str, value: float, low: float, high: float) -> None:
    """Raise `SettingsError` unless `low <= value <= high`."""
    if not low <= value <= high:
        raise SettingsError(f"{setting} is {value}; it must lie between {low:,} and {high:,}.")
