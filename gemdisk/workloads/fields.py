"""A workload or sweep file's tables, key by key. `schema` checks them, and this adds the units."""

import re
from collections.abc import Callable, Collection, Iterable, Mapping
from fractions import Fraction
from typing import Any, NoReturn, TypeVar

from msgspec import inspect

from disk_models import schema
from disk_models.base import DiskError
from gemdisk.core.units import parse_duration, parse_number, parse_size
from gemdisk.errors import GemdiskError
from gemdisk.workloads import distributions
from gemdisk.workloads.distributions import Distribution, sectors_in
from gemdisk.workloads.spec import Length

Parser = Callable[[Any, str], int]
Result = TypeVar("Result")

_SCALAR = inspect.UnionType((inspect.FloatType(), inspect.StrType()))
_PERCENTAGE = re.compile(r"\s*(\d{1,3}(?:\.\d{1,20})?)\s*%\s*", re.ASCII)
_DISTRIBUTION_KEYS = {
    "choice": ("values", "weights"),
    "uniform": ("min", "max"),
    "normal": ("mean", "deviation"),
    "lognormal": ("mean", "deviation"),
    "exponential": ("mean",),
}


def parse_toml(text: str, source: str) -> dict[str, Any]:
    return _at(source, schema.read_toml, text, 'text, sizes and durations go in quotes, as "4KiB"')


def _at(where: str, check: Callable[..., Result], *arguments: object) -> Result:
    """The result of one of the validator's checks, whose message gains the place."""
    try:
        return check(*arguments)
    except DiskError as error:
        raise GemdiskError(f"{where}: {error}") from None


class Fields:
    def __init__(self, table: object, where: str, known: Collection[str]) -> None:
        self.where = where
        if not isinstance(table, Mapping):
            raise GemdiskError(f"{where}: expected a table of keys and values")
        given = {key: value for key, value in table.items() if value is not None}
        self._table = _at(where, schema.normal_keys, given)
        _at(where, schema.check_keys, self._table, known)

    @staticmethod
    def of_file(tables: Mapping[str, Any], source: str, known: Collection[str]) -> "Fields":
        """The version comes first: a newer file's unknown keys are not the user's mistake."""
        versions = (value for key, value in tables.items() if schema.normal_key(key) == "version")
        _at(source, schema.check_version, next(versions, None))
        return Fields(tables, source, known)

    def __contains__(self, key: str) -> bool:
        return key in self._table

    def fail(self, key: str, problem: str) -> NoReturn:
        raise GemdiskError(f"{self.where}: {key}: {problem}")

    def raw(self, key: str) -> Any:
        if key not in self._table:
            raise GemdiskError(f"{self.where}: {key!r} is missing; add it")
        return self._table[key]

    def subset(self, keys: Iterable[str]) -> dict[str, Any]:
        return {key: self._table[key] for key in keys if key in self._table}

    def scalar(self, key: str) -> str | int | float:
        return self._scalar(key, self.raw(key))

    def text(self, key: str, default: str = "") -> str:
        return str(self.scalar(key)) if key in self else default

    def choice(self, key: str, choices: tuple[str, ...]) -> str:
        """The first choice is the default."""
        return self._checked(key, choices[0], inspect.LiteralType(choices))

    def flag(self, key: str, default: bool = False) -> bool:
        return self._checked(key, default, inspect.BoolType())

    def number(self, key: str, default: float, least: float, most: float) -> float:
        return float(self._checked(key, default, inspect.FloatType(ge=least, le=most)))

    def integer(self, key: str, default: int, least: int, most: int) -> int:
        return self._checked(key, default, inspect.IntType(ge=least, le=most))

    def share(self, key: str, default: float) -> float:
        """A number from 0 to 1, or a percentage."""
        percentage = self._percentage(key)
        return self.number(key, default, 0, 1) if percentage is None else float(percentage)

    def duration(self, key: str, default: int, *, positive: bool = False) -> int:
        return self._amount(key, parse_duration, positive) if key in self else default

    def sectors(self, key: str, default: int) -> int:
        return sectors_in(self._amount(key, parse_size, True)) if key in self else default

    def length(self, key: str) -> Length:
        """A size, or a percentage of the disk."""
        percentage = self._percentage(key)
        if percentage is not None:
            return Length(share=percentage)
        size = self._amount(key, parse_size, False) if key in self else 0
        return Length(sectors_in(size) if size else 0)

    def items(self, key: str, most: int) -> list[Any]:
        """A list, of which a lone value is the short form."""
        value = self._table.get(key, [])
        items = list(value) if isinstance(value, list | tuple) else [value]
        if key in self and not 0 < len(items) <= most:
            self.fail(key, f"give from 1 to {most:,} entries")
        return items

    def scalars(self, key: str, most: int) -> list[Any]:
        return [self._scalar(key, item) for item in self.items(key, most)]

    def distribution(self, key: str, parse: Parser, *, positive: bool = False) -> Distribution:
        """One value, a list of equally likely ones, or a table that names a distribution."""
        value = self.raw(key)
        if isinstance(value, list | tuple):
            value = {"values": value}
        if not isinstance(value, Mapping):
            return distributions.Fixed(self._amount(key, parse, positive))
        where = f"{self.where}: {key}"
        every_key = {name: None for names in _DISTRIBUTION_KEYS.values() for name in names}
        given = Fields(value, where, ["distribution", *every_key])
        if not any(name in given for name in ("distribution", "values", "min")):
            self.fail(key, f"add distribution = one of {', '.join(_DISTRIBUTION_KEYS)}")
        implied = "uniform" if "min" in given else "choice"
        kind = implied
        if "distribution" in given:
            kind = given.choice("distribution", tuple(_DISTRIBUTION_KEYS))
        table = Fields(value, where, ["distribution", *_DISTRIBUTION_KEYS[kind]])
        return table._distribution(kind, parse, positive)

    def _checked(self, key: str, default: Result, kind: inspect.Type) -> Result:
        if key not in self._table:
            return default
        value: Result = _at(self.where, schema.checked, self._table[key], kind, key)
        return value

    def _scalar(self, key: str, value: str | int | float) -> str | int | float:
        if not isinstance(value, str | float):
            _at(self.where, schema.checked, value, _SCALAR, key)
        return value

    def _distribution(self, kind: str, parse: Parser, positive: bool) -> Distribution:
        if kind == "choice":
            return self._weighted_values(parse, positive)
        if kind == "uniform":
            least, most = self._amount("min", parse, False), self._amount("max", parse, positive)
            if most < least:
                self.fail("max", "it is below min; swap them")
            return distributions.Uniform(least, most)
        mean = self._amount("mean", parse, True)
        if kind == "exponential":
            return distributions.Exponential(mean)
        shape = distributions.Normal if kind == "normal" else distributions.Lognormal
        return shape(mean, self._amount("deviation", parse, False))

    def _weighted_values(self, parse: Parser, positive: bool) -> Distribution:
        self.raw("values")
        values = [parse(item, f"{self.where}: values") for item in self.scalars("values", 100_000)]
        if positive and not min(values):
            self.fail("values", "each must be more than zero")
        weights = [
            parse_number(item, f"{self.where}: weights", 0, 1e15)
            for item in self.scalars("weights", 100_000) or [1] * len(values)
        ]
        if len(weights) != len(values) or sum(weights) < 1e-15:
            self.fail("weights", f"give {len(values)}, one for each value, and not all zero")
        return distributions.Choice(values, weights)

    def _amount(self, key: str, parse: Parser, positive: bool) -> int:
        amount = parse(self.scalar(key), f"{self.where}: {key}")
        if positive and not amount:
            self.fail(key, "it must be more than zero")
        return amount

    def _percentage(self, key: str) -> Fraction | None:
        if "%" not in self.text(key):
            return None
        match = _PERCENTAGE.fullmatch(self.text(key))
        if not match or Fraction(match[1]) > 100:
            self.fail(key, f"{self.text(key)!r} is not a percentage from 0% to 100%")
        return Fraction(match[1]) / 100
