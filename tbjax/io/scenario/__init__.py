"""Scenario files: read, overridden, checked against the schema, and built into a `Problem`."""

from tbjax.io.scenario.scenario import Scenario, load

__all__ = ["Scenario", "load"]
