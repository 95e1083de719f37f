"""Measured and published figures, as tables and plots."""
