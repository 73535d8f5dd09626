"""Feasible sets, and the region that they make with bounds."""
