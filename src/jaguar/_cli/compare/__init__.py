"""`jaguar compare`: the paper's gradient estimators side by side."""
