"""TOML configurations, read strictly into frozen dataclasses."""

from __future__ import annotations

import dataclasses
import difflib
import math
import sys
import types
import typing
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Literal, TypeVar

from bayesreg.errors import SettingsError

if sys.version_info >= (3, 11):
    import tomllib
else:
    import tomli as tomllib

Config = TypeVar("Config")
_KINDS = {
    bool: "true or false",
    int: "a whole number",
    float: "a finite number",
    str: "text in quotes",
    Path: "a path in quotes",
}


class ConfigError(SettingsError):
    """A configuration cannot be read, or holds a key or a value that makes no sense."""


def read_config(path: str | Path, schema: type[Config], overrides: Sequence[str] = ()) -> Config:
    """Read `path` into the dataclass `schema`, whose dataclass fields are the file's tables.

    Each override has the form `table.key=value`. A dataclass rejects a value by raising
    `ValueError` in `__post_init__`. Relative paths are left relative to the working folder.
    """
    try:
        table = tomllib.loads(Path(path).read_text(encoding="utf-8"))
    except OSError as error:
        raise ConfigError(f"Cannot read {path}: {error.strerror}. Check the path.") from error
    except (tomllib.TOMLDecodeError, UnicodeDecodeError) as error:
        raise ConfigError(f"{path} is not valid TOML: {error}. Correct the file.") from error
    try:
        for override in overrides:
            _apply_override(table, override)
        return typing.cast(Config, _build(schema, table, ""))
    except ValueError as error:
        raise ConfigError(f"{path}: {error}") from error


def as_plain(config: Any, *, paths: bool = True) -> Any:
    """A configuration as dictionaries, lists and scalars, as JSON would return it.

    With `paths=False` they become None, for files that are passed on.
    """
    if dataclasses.is_dataclass(config):
        return {f.name: as_plain(getattr(config, f.name), paths=paths) for f in dataclasses.fields(config)}
    if isinstance(config, (tuple, list)):
        return [as_plain(item, paths=paths) for item in config]
    if isinstance(config, Path):
        return config.as_posix() if paths else None
    return config


def require_at_least(minimum: float, settings: object, *names: str, strictly: bool = False) -> None:
    """For `__post_init__`: reject the named fields where they fall below `minimum`."""
    for name in names:
        value = getattr(settings, name)
        if value is not None and (value < minimum or (strictly and value == minimum)):
            bound = "above" if strictly else "at least"
            raise ValueError(f"'{name}' must be {bound} {minimum}, not {value}.")


def _apply_override(table: dict[str, Any], override: str) -> None:
    name, equals, text = override.partition("=")
    if not equals:
        raise ValueError(f"the override '{override}' must have the form table.key=value.")
    *parents, key = name.strip().split(".")
    for parent in parents:
        table = table.setdefault(parent, {})
        if not isinstance(table, dict):
            raise ValueError(f"the override '{override}' treats '{parent}' as a table.")
    try:
        table[key] = tomllib.loads(f"value = {text}")["value"]
    except tomllib.TOMLDecodeError:
        table[key] = text  # the shell has taken the quotes off a word or a path


def _build(schema: Any, table: dict[str, Any], prefix: str) -> Any:
    hints = typing.get_type_hints(schema)
    fields = {field.name: field for field in dataclasses.fields(schema)}
    for key in sorted(table.keys() - fields.keys()):
        close = difflib.get_close_matches(key, fields, n=1)
        remedy = f"Did you mean '{close[0]}'?" if close else f"Known keys: {', '.join(fields)}."
        raise ValueError(f"unknown key '{prefix}{key}'. {remedy}")
    for name, field in fields.items():
        if name not in table and field.default is field.default_factory is dataclasses.MISSING:
            raise ValueError(f"'{prefix}{name}' is missing. Add it.")
    values = {key: _convert(hints[key], value, prefix + key) for key, value in table.items()}
    try:
        return schema(**values)
    except ValueError as error:
        raise ValueError(f"in [{prefix[:-1]}], {error}" if prefix else str(error)) from error


def _convert(kind: Any, value: Any, name: str) -> Any:
    origin, arguments = typing.get_origin(kind), typing.get_args(kind)
    if origin in (typing.Union, types.UnionType):  # `X | None`: TOML has no null
        return _convert(arguments[0], value, name)
    if dataclasses.is_dataclass(kind):
        if isinstance(value, dict):
            return _build(kind, value, f"{name}.")
        expected = "a table"
    elif origin is Literal:
        if value in arguments:
            return value
        expected = "one of " + ", ".join(map(repr, arguments))
    elif origin is tuple:
        any_length = arguments[-1] is Ellipsis
        if isinstance(value, list) and (any_length or len(value) == len(arguments)):
            kinds = arguments[:1] * len(value) if any_length else arguments
            return tuple(_convert(k, item, name) for k, item in zip(kinds, value, strict=True))
        expected = "a list" if any_length else f"a list of {len(arguments)} values"
    elif kind is Path and isinstance(value, str):
        return Path(value).expanduser()
    elif kind is float and type(value) in (int, float) and math.isfinite(value):
        return float(value)
    elif kind is not float and type(value) is kind:
        return value
    else:
        expected = _KINDS[kind]
    raise ValueError(f"'{name}' must be {expected}, not {value!r}.")
