"""Audit and calibration, for any predictor."""
