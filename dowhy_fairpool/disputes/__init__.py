"""Find which of the experts' disagreements matter, and for whom.

`table` lists the `sides`. Each gets a `quick_look`, and the leading ones their `outcomes`.
`comparison` sets the experts side by side, and `contested` finds the people whose decision depends
on who is right.
"""
