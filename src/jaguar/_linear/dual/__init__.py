"""Dual coordinate ascent by rows, for the mean loss plus a ridge, with no constraint.

It follows Hsieh, Chang, Lin, Keerthi and Sundararajan, "A dual coordinate descent method for large-scale
linear SVM" (2008), with each row's loss modelled from its values. Threads work as in Jaggi and others,
"Communication-efficient distributed dual coordinate ascent" (2014). It is not one of the paper's methods.

`passes` steps the rows. `solver` reads the loss between passes, and proves the result.
"""
