"""Settings that are a number, or the name of a parameter."""

from collections.abc import Mapping
from typing import Any

import numpy as np

Params = Mapping[str, Any]


def resolve(setting: Any, params: Params) -> Any:
    return params[setting] if isinstance(setting, str) else np.asarray(setting, dtype=float)


def check_setting(name: str, setting: Any, *, zero_allowed: bool = False) -> None:
    """Refuse anything but a parameter's name or positive numbers."""
    if isinstance(setting, str):
        return
    try:
        values = np.asarray(setting, dtype=float)
    except (TypeError, ValueError):
        values = np.array(np.nan)
    if not np.all(np.isfinite(values) & ((values >= 0) if zero_allowed else (values > 0))):
        wanted = "not negative" if zero_allowed else "positive"
        raise ValueError(f"{name} must be finite and {wanted}, or the name of a parameter, not {setting!r}.")
