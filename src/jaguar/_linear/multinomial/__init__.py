"""A proximal Newton method for the multinomial model.

It minimises the weighted mean of logsumexp(z) - z[class], for a row's predictions z = x W + offset, plus an
elastic net on W, within bounds. See Lee, Sun and Saunders, "Proximal Newton-type methods for minimizing
composite functions" (2014). Weights have a row for each feature, then one for the intercept, and a column for
each class.
"""
