"""What a measure gives back, and the file that keeps it."""

import statistics
from dataclasses import dataclass
from pathlib import Path
from typing import Literal, TypeVar

import msgspec

T = TypeVar("T")


@dataclass(frozen=True)
class Effort:
    runs: int
    quick: bool

    def size(self, full: T, quick: T) -> T:
        return quick if self.quick else full


class Figure(msgspec.Struct):
    unit: str
    median: float
    runs: list[float]


class Target(msgspec.Struct):
    value: float
    sense: Literal["at least", "at most"]
    bound: float
    met: bool


class Result(msgspec.Struct):
    method: str
    sizes: dict[str, object]
    conditions: dict[str, object] = {}
    figures: dict[str, Figure] = {}
    ratios: dict[str, float] = {}
    """Those that have no target."""
    targets: dict[str, Target] = {}
    skipped: dict[str, str] = {}

    def add(self, name: str, unit: str, value: float) -> None:
        """One run's figure."""
        figure = self.figures.setdefault(name, Figure(unit, 0, []))
        figure.runs.append(_rounded(value))
        figure.median = _rounded(statistics.median(figure.runs))

    def has(self, peer: str, missing: str | None) -> bool:
        if missing:
            self.skipped[peer] = missing
        return not missing

    def compare(
        self, over: str, under: str, *, least: float | None = None, most: float | None = None
    ) -> None:
        """The ratio of two medians, unless one was skipped."""
        if over in self.figures and under in self.figures:
            ratio = self.figures[over].median / self.figures[under].median
            self.hold(f"{over} ÷ {under}", ratio, least=least, most=most)

    def hold(
        self, name: str, value: float, *, least: float | None = None, most: float | None = None
    ) -> None:
        if least is not None:
            self.targets[name] = Target(_rounded(value), "at least", least, value >= least)
        elif most is not None:
            self.targets[name] = Target(_rounded(value), "at most", most, value <= most)
        else:
            self.ratios[name] = _rounded(value)

    def met(self) -> bool:
        return all(target.met for target in self.targets.values())


class Results(msgspec.Struct):
    quick: bool
    hardware: dict[str, object]
    versions: dict[str, str]
    measures: dict[str, Result] = {}

    @classmethod
    def load(cls, path: Path) -> "Results":
        return msgspec.json.decode(path.read_bytes(), type=cls)

    def save(self, path: Path) -> None:
        path.write_bytes(msgspec.json.format(msgspec.json.encode(self)) + b"\n")


def _rounded(value: float) -> float:
    return float(f"{value:.6g}")
