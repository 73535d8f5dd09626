"""Standard errors: `compute` finds them, `validity` says when they hold, `table` shows them."""
