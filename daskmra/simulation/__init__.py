"""Test signals, and the data model that turns a signal into observations."""
