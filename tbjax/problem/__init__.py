"""The optimal control problem: what is run, what may be chosen, and what it costs."""
