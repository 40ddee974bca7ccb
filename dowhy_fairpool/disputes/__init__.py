"""Find which of the experts' disagreements matter, and for whom.

`table` lists the disputes, and `stakes` measures them. `comparison` sets the experts side by side,
and `contested` finds the people whose decision depends on who is right.
"""
