"""Linear models, whose cached margins make a probe cost one column."""
