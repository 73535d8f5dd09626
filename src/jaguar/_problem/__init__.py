"""A linear problem: its matrix, loss and penalty, the objective, and its lower bound."""
