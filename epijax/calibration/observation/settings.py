"""Settings that are a number, or the name of a parameter."""

from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np

from ...support.types import AnyArray

Params: TypeAlias = Mapping[str, Any]
"""A value for each name: a float or an array, which may be traced."""

Setting: TypeAlias = Any
"""What a user gives for an option: a number, a sequence or pandas object of them, or the name of a parameter."""


def resolve(setting: Setting, params: Params) -> AnyArray:
    return params[setting] if isinstance(setting, str) else np.asarray(setting, dtype=float)


def check_setting(name: str, setting: Setting, *, zero_allowed: bool = False, gaps_allowed: bool = False) -> None:
    """Refuse anything but a parameter's name or positive numbers."""
    if isinstance(setting, str):
        return
    try:
        values = np.asarray(list(setting.values()) if isinstance(setting, Mapping) else setting, dtype=float)
        values = values[~np.isnan(values)] if gaps_allowed and values.ndim else values
    except (TypeError, ValueError):
        values = np.array(np.nan)
    if not np.all(np.isfinite(values) & ((values >= 0) if zero_allowed else (values > 0))):
        wanted = "not negative" if zero_allowed else "positive"
        raise ValueError(f"{name} must be finite and {wanted}, or the name of a parameter, not {setting!r}.")
