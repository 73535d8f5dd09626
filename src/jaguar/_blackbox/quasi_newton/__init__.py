"""The method "coordinate-newton" on a callable: a finite-difference quasi-Newton method."""
