"""Noise recovery, twins and worlds.

An expert and some rows come in. The same people with other protected values go out. A twin takes
the three steps of a counterfactual (Pearl 2009, section 7.1):

1. Abduction: `recovery` finds the noise that gave the row's values.
2. Action: the protected variables are held at other values.
3. Prediction: `twin_maker` walks down the graph with that same noise.

Missing cells are filled by `completion` for a mean over rows, and by `personal` for one person.
"""
