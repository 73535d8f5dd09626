"""A trust-region method on a regression model, for residuals and for values that come in any order."""
