"""Figures as plain descriptions."""

import dataclasses
from collections.abc import Sequence
from typing import Any, Literal

Colour = int | str  # A place in the colour cycle, or a name.


@dataclasses.dataclass(frozen=True)
class Curve:
    """`style` is a matplotlib format: "-", "--", "o" and so on."""

    x: Any
    y: Any
    label: str | None = None
    colour: Colour = 0
    style: str = "-"


@dataclasses.dataclass(frozen=True)
class Band:
    x: Any
    lower: Any
    upper: Any
    label: str | None = None
    colour: Colour = 0


@dataclasses.dataclass(frozen=True)
class Bars:
    """One of a chart's sets of bars, which stand side by side. `limits` gives their (lower, upper) error bars."""

    names: Sequence[str]
    heights: Any
    label: str | None = None
    limits: Any = None


@dataclasses.dataclass(frozen=True)
class Steps:
    edges: Any
    heights: Any
    colour: Colour = 0


@dataclasses.dataclass(frozen=True)
class Heat:
    x: Any
    y: Any
    values: Any


Mark = Curve | Band | Bars | Steps | Heat


@dataclasses.dataclass(frozen=True)
class Chart:
    title: str
    marks: Sequence[Mark]
    x_label: str = ""
    y_label: str = ""
    y_scale: Literal["linear", "log"] = "linear"


@dataclasses.dataclass(frozen=True)
class Sheet:
    """Charts on a grid, filled by rows. Without `columns` the grid is nearly square."""

    charts: Sequence[Chart]
    title: str = ""
    columns: int | None = None
