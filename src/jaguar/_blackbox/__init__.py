"""Minimising a Python callable."""
