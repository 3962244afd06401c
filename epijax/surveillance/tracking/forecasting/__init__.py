"""Forecasts of tracked places: a law of their growth rates, learnt from their past, drives the model on."""

from .outlook import Outlook, dates_due

__all__ = ["Outlook", "dates_due"]
