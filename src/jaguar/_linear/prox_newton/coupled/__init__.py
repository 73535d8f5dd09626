"""The Newton step of a loss that couples several predictors, as the multinomial loss does its classes.

An array has a row for each coordinate that may move, the intercept's last, and a column for each predictor.
"""
