"""Proximal Newton, for the mean loss plus a penalty over a region.

It follows Lee, Sun and Saunders, "Proximal Newton-type methods for minimizing composite functions" (2014),
with differences of the loss's values in place of its derivatives. It is not one of the paper's methods.

`solver` takes rounds of four stages. The model is a parabola for each row, made cautious by `damping`. The
step comes from `sweeps`, `joint` or `conjugate_gradients`, or for several predictors from `coupled`,
as `steps` chooses. `move` makes it safe. `progress` and `schedule` say when to ask for the run's verdict.
"""
