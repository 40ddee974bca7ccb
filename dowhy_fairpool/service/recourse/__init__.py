"""What would change a decision: the cheapest plan that passes in every expert's world.

`actions` says what people may do, `plans` lists and prices its combinations, `replay` tries them in
one world, `search` finds each person's cheapest, `values` says where that takes them, and `advice`
writes it down with its caveats.
"""
