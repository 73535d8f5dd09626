"""Coordinate Newton for a linear problem without noise.

Each round probes the loss around every row's prediction (`rows`), which gives a quadratic model (`model`),
made cautious by `damping`. A step on the model comes from a sweep of coordinate steps (`sweeps`) or, where
those are slow and the free features few, from solving for them together (`joint`). A line search on the
loss's values (`line_search`) makes the step safe. `progress` says how much is left to gain, and `goal` how
much may be left. `run` joins them, from the point that `start` chooses.
"""
