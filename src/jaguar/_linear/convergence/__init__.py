"""What every solver of a linear problem shares, whatever its loss and wherever its rows are.

An `evaluator` reads the loss and counts. `start` finds the first point, and `line_search` makes a step safe.
`verdict` keeps the best point and says when it is good enough, by the tolerances of `rule`, the lower bound
of `proof`, and the test of `recession` for an optimum at infinity.
"""
