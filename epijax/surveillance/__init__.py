"""From reported counts to estimates: tracking, backtests, the fit of one file, and a group that is under-reported."""

from .backtesting import Backtest, backtest
from .tracking import Tracked, track
from .unobserved import UnobservedGroup, estimate_unobserved

__all__ = ["Backtest", "Tracked", "UnobservedGroup", "backtest", "estimate_unobserved", "track"]
