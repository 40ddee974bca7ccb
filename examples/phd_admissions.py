"""The PhD admissions example of Zennaro and Ivanovska (arXiv 1810.00694), from models to scores.

The equations follow the authors' program, which gave the paper's printed results. docs/method.md
lists where it differs from the printed equations.
"""

import warnings

import pandas as pd

import dowhy_fairpool as fp

ALICE = """
latent U_age = poisson(3)
latent U_job = bernoulli(0.3)
latent U_gnd = bernoulli(0.5)
latent U_dpt = categorical([0.7, 0.2, 0.1])
latent U_mrk = beta(2, 2)
latent U_cvr = beta(5, 2)
Age = 20 + U_age
Gnd = U_gnd
Job = U_job + 2 * Gnd + Age / 100
Dpt = 0 if Gnd == 1 else U_dpt / 10
Mrk = U_mrk + 0.1 if Dpt == 0 else U_mrk - 0.1
Cvr = U_cvr + 0.2
Y = Job + Dpt + Mrk + Cvr
"""

BOB = """
latent U_age = poisson(4)
latent U_job = bernoulli(0.2)
latent U_gnd = bernoulli(0.5)
latent U_dpt = categorical([0.7, 0.15, 0.1, 0.05])
latent U_mrk = beta(2, 2)
latent U_cvr = beta(5, 2)
Age = 19 + U_age
Gnd = U_gnd
Job = U_job + Age / 100 + (0.5 if Gnd == 1 else 0)
Dpt = U_dpt / 10
Mrk = U_mrk + 0.1 if Dpt == 0 else U_mrk
Cvr = U_cvr + 0.1
Y = Age / 100 + Job + Dpt + Mrk + Cvr
"""

# As in the authors' program, the applicants' values go to the latent variables, Age excepted.
APPLICANTS = pd.DataFrame(
    {"Age": 22, "U_gnd": [1, 0], "U_dpt": 0, "U_mrk": 0.8, "U_job": 1, "U_cvr": 0.4},
    index=["female", "male"],
)


def experts():
    """Return Alice's and Bob's models."""
    return {"alice": fp.from_equations(ALICE), "bob": fp.from_equations(BOB)}


def show(title, pool):
    """Print what a pool keeps, and what it makes of the two applicants."""
    print(f"\n== {title} ==")
    for name, variable in pool.structure.variables.query("not latent").iterrows():
        print(f"{name:4} {variable.status:13} {variable.reason}")
    scores = pool.predict_experts(APPLICANTS).assign(pooled=pool.predict(APPLICANTS))
    print(f"\nFair scores:\n{scores.round(2)}")
    print(f"\nAudit on simulated applicants:\n{pool.audit().summary.iloc[:, :3].round(3)}")


def main():
    """Score two applicants who differ only in gender: unfairly, then in both orders."""
    models = experts()
    print("== With no regard to fairness ==")
    print(fp.predict_unconstrained(models, APPLICANTS, target="Y").round(2))

    # The table has latents in place of Dpt, Mrk and Cvr, which are then computed from them.
    options = {"target": "Y", "protected": "Gnd", "missing": "integrate"}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", fp.FairnessWarning)
        paper = fp.FairPool(models, order="pooling-removal", **options)
    show("Pooling, then removal (the paper's order)", paper)
    print(f"\nWarning: {caught[0].message}")
    show("Removal, then pooling (the default)", fp.FairPool(models, **options))


if __name__ == "__main__":
    main()
