"""Named parameters as one vector, and coordinates in which an optimiser meets no bounds or bad scaling."""

import math
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import numpy as np

from ..support.errors import unknown_name
from ..support.inputs import refuse_masked
from ..support.types import AnyArray, Namespace, SomeArray
from .priors import PRIOR_SAMPLE, Prior, Range, draw_from, in_order, is_prior, parents_of, prior_at


class Names(eqx.Module):
    """How named arrays lie in a flat vector."""

    shapes: tuple[tuple[str, tuple[int, ...]], ...] = eqx.field(static=True)

    @classmethod
    def of(cls, params: Mapping[str, Any]) -> "Names":
        return cls(tuple((name, np.shape(value)) for name, value in params.items()))

    def unpack(self, flat: AnyArray) -> dict[str, Any]:
        """The parameters in the last axis of `flat`. Its other axes stay in front."""
        params = {}
        start = 0
        for name, shape in self.shapes:
            params[name] = flat[..., start : start + math.prod(shape)].reshape((*flat.shape[:-1], *shape))
            start += math.prod(shape)
        return params

    def pack(self, params: Mapping[str, Any], batch: tuple[int, ...] = ()) -> np.ndarray:
        return np.concatenate([np.reshape(params[name], (*batch, -1)) for name, _ in self.shapes], axis=-1, dtype=float)

    def checked(self, params: object, argument: str) -> np.ndarray:
        """`pack`, for what a user gives."""
        if not isinstance(params, Mapping):
            raise ValueError(f"{argument} must map each parameter to a value, as fit.params does, not {params!r}.")
        refuse_masked(f"A value in {argument}", dict(params))
        shapes = dict(self.shapes)
        for name in params.keys() - shapes.keys():
            raise unknown_name(f"parameter in {argument}:", name, shapes)
        if missing := [name for name in shapes if name not in params]:
            raise ValueError(f"{argument} needs {', '.join(map(repr, missing))} too: a value for every parameter.")
        for name, shape in self.shapes:
            value = np.asarray(params[name])
            if value.shape != shape or value.dtype.kind not in "iuf" or not np.isfinite(value).all():
                raise ValueError(f"{argument}[{name!r}] must be finite and have shape {shape}, but is {value!r}.")
        return self.pack(params)

    def plain(self, flat: np.ndarray) -> dict[str, Any]:
        """One point, with Python floats for the scalars."""
        return {name: value if value.ndim else float(value) for name, value in self.unpack(np.array(flat)).items()}

    @property
    def labels(self) -> list[str]:
        """A label for each element, such as "beta[0, 1]"."""
        return [f"{name}{list(index) or ''}" for name, shape in self.shapes for index in np.ndindex(shape)]


class Space(eqx.Module):
    """Parameters' ranges, and a map onto them from unbounded coordinates u.

    A value is `origin + scale * sinh(w)²`, with w = u, or a sine of u if there are two bounds. The map is quadratic at
    a bound, which makes an optimum there an ordinary smooth minimum, and logarithmic beyond `scale`. With no bound, a
    value is `origin + scale * sinh(u)`.
    """

    names: Names
    lower: np.ndarray
    upper: np.ndarray
    origin: np.ndarray
    scale: np.ndarray
    has_prior: Prior

    @classmethod
    def of(cls, parameters: object, argument: str) -> "Space":
        if not isinstance(parameters, Mapping) or not parameters:
            raise ValueError(f"{argument} must map names to ranges, such as {{'beta': (0, 5)}}, not {parameters!r}.")
        ranges: dict[str, list[np.ndarray]] = {}
        for name, spec in in_order(parameters).items():
            label = f"{argument}[{name!r}]"
            refuse_masked(label, spec)
            if parents_of(spec):
                ranges[name] = _dependent_range(label, name, {known: parameters[known] for known in (*ranges, name)})
            else:
                ranges[name] = _prior_range(label, spec) if is_prior(spec) else _box(label, spec)
        names = Names.of({name: ranges[name][0] for name in parameters})
        has_prior = names.pack({name: np.full(shape, is_prior(parameters[name])) for name, shape in names.shapes}) > 0
        lower, upper, origin, scale = (names.pack({n: parts[k] for n, parts in ranges.items()}) for k in range(4))
        return cls(names, lower, upper, origin, scale, has_prior)

    def values(self, u: SomeArray) -> SomeArray:
        xp: Namespace = u.__array_namespace__()
        boxed, free, reach = self.kinds(xp)
        grown = xp.sinh(xp.where(boxed, reach * xp.sin(u), u))
        x = self.origin + self.scale * xp.where(free, grown, grown**2)
        return xp.where(x > self.upper, self.upper, x)  # Only rounding can overshoot.

    def coordinates(self, x: np.ndarray) -> np.ndarray:
        boxed, free, reach = self.kinds(np)
        ratio = (x - self.origin) / self.scale
        w = np.arcsinh(np.where(free, ratio, np.sqrt(np.abs(ratio))))
        return np.where(boxed, np.arcsin(np.clip(w / reach, 0, 1)), w)

    def stretched(self, x: SomeArray) -> SomeArray:
        """Coordinates that are logarithmic beyond `scale` too, but that neither fold nor flatten at a bound."""
        xp: Namespace = x.__array_namespace__()
        return xp.arcsinh((x - self.origin) / self.scale)

    def unstretched(self, v: np.ndarray) -> np.ndarray:
        return self.origin + self.scale * np.sinh(v)

    def slopes(self, v: np.ndarray) -> np.ndarray:
        """Those of `unstretched`."""
        return self.scale * np.cosh(v)

    @property
    def stretched_bounds(self) -> tuple[np.ndarray, np.ndarray]:
        lowest, highest = np.sort(self.stretched(np.array([self.lower, self.upper])), axis=0)
        return lowest, highest

    def off_bounds(self, u: np.ndarray, inset: float = 1e-3) -> np.ndarray:
        """Coordinates moved inside. Right on a bound there is no gradient, and a model may be invalid."""
        is_boxed, is_free, _ = self.kinds(np)
        inside = np.clip(self.coordinates(self.values(u)), inset, np.where(is_boxed, np.pi / 2 - inset, np.inf))
        return np.where(is_free, u, inside)

    def checked(self, points: object, argument: str) -> np.ndarray:
        """A row for each of a user's dicts of values, which must name every parameter and keep within its bounds."""
        every = [points] if isinstance(points, Mapping) else points
        if not isinstance(every, list | tuple) or not every:
            raise ValueError(f"{argument} must be a dict of values, such as fit.params, or a list of them.")
        labels = [argument] if len(every) == 1 else [f"{argument}[{number}]" for number in range(len(every))]
        rows = np.array([self.names.checked(each, label) for each, label in zip(every, labels, strict=True)])
        for row, k in np.argwhere((rows < self.lower[None]) | (rows > self.upper[None])):
            raise ValueError(
                f"{labels[row]} has {self.names.labels[k]} = {rows[row, k]:g}, which is outside its bounds "
                f"({self.lower[k]:g}, {self.upper[k]:g}). Move it, or widen them."
            )
        return rows

    def kinds(self, xp: Namespace) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Which parameters have two bounds, which have none, and the range of w for the former."""
        boxed = xp.isfinite(self.lower) & xp.isfinite(self.upper)
        reach = xp.arcsinh(xp.sqrt(xp.where(boxed, (self.upper - self.lower) / self.scale, 1)))
        return boxed, xp.isinf(self.lower) & xp.isinf(self.upper), reach


def _box(label: str, bounds: Range) -> list[np.ndarray]:
    try:
        lower, upper = np.broadcast_arrays(*(np.asarray(bound, dtype=float) for bound in bounds))
    except (TypeError, ValueError):
        raise ValueError(
            f"{label} must be (lower, upper), as numbers or arrays of one shape, not {bounds!r}."
        ) from None
    if not (np.isfinite(lower).all() and np.isfinite(upper).all() and lower.size):
        raise ValueError(f"{label} is {bounds!r}, but a global search needs finite bounds.")
    if (lower >= upper).any():
        raise ValueError(
            f"{label} is {bounds!r}: the bounds are reversed or equal. Put the lower first, or fix "
            "the value in your function."
        )
    return [lower, upper, lower, np.where(lower > 0, np.minimum(lower, upper - lower), (upper - lower) / 4)]


def _prior_range(label: str, prior: Prior) -> list[np.ndarray]:
    lower, upper = _support(label, prior)
    return _scaled_range(lower, upper, draw_from({"x": prior}, PRIOR_SAMPLE, 0)["x"])


def _dependent_range(label: str, name: str, parameters: Mapping[str, Any]) -> list[np.ndarray]:
    """A bound that moves with other parameters is left open."""
    draws = draw_from(parameters, PRIOR_SAMPLE, 0)
    examples = [prior_at(parameters[name], {known: values[row] for known, values in draws.items()}) for row in range(8)]
    lowers, uppers = np.moveaxis(np.array([_support(label, prior) for prior in examples]), 1, 0)
    lower = np.where((lowers == lowers[:1]).all(axis=0), lowers[0], -np.inf)
    upper = np.where((uppers == uppers[:1]).all(axis=0), uppers[0], np.inf)
    return _scaled_range(lower, upper, draws[name])


def _support(label: str, prior: Prior) -> list[np.ndarray]:
    from numpyro.distributions import constraints

    support = prior.support
    while hasattr(support, "base_constraint"):
        support = support.base_constraint
    if support.is_discrete or not (support is constraints.real or {"lower_bound", "upper_bound"} & set(dir(support))):
        raise ValueError(
            f"{label} has support {support}, but priors must be continuous on an interval. Transform one in build."
        )
    bounds = (getattr(support, "lower_bound", -np.inf), getattr(support, "upper_bound", np.inf))
    return [np.broadcast_to(np.asarray(bound, dtype=float), prior.shape()) for bound in bounds]


def _scaled_range(lower: np.ndarray, upper: np.ndarray, draws: np.ndarray) -> list[np.ndarray]:
    low, middle, high = np.quantile(draws, [0.16, 0.5, 0.84], axis=0)
    origin = np.where(np.isfinite(lower), lower, np.where(np.isfinite(upper), upper, middle))
    return [lower, upper, origin, np.where(np.isinf(lower) & np.isinf(upper), high - low, middle - origin)]
