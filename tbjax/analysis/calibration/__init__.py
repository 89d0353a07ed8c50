"""Calibration of a flow model to yearly figures: the best fit, the posterior, and their checks."""
