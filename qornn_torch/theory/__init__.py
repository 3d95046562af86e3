"""Rates and bounds, as pure functions."""
