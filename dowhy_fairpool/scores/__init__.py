"""Which score, and why this one for this person.

`state` holds a pool's experts and choices. `learning` and `mixing` choose another score for it, and
`explanation` splits a person's score by column. The other files each put a state to one use, which
`FairPool` offers as a method.
"""
