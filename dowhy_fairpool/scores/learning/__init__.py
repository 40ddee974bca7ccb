"""Learn a predictor within a fairness budget.

Labelled rows or simulated people come in, with every expert's twins of them. One fitted model of
the target goes out, with the gaps that it reached on twins that it was not fitted against.
`learner` lists the steps.
"""
