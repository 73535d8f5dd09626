"""Fitted linear models: how they are trained, stored and exported."""
