"""Sensors, estimators, statistical tests and results."""
