"""Fits a linear model to rows that stay where they are: in a cache on disk, or on a cluster's workers.

The rows are held in `blocks`. Whatever the solver needs of them is a question (`survey`, `evaluation`) whose
answers add up over blocks, so nothing depends on how the rows are split or sorted. `disk` and `cluster` put a
question to every block. A block keeps nothing between two questions, and one that is lost is read again.

`descent` is the method, `model` its quadratic model, and `progress` says when to ask for a verdict.
`run` takes several outputs through it side by side.
"""
