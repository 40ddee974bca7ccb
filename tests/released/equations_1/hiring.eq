# An illustrative model: labels, a latent, names in backticks, and draws.
latent U = categorical([0.7, 0.2, 0.1])
Sex = categorical({"F": 0.5, "M": 0.5})
`hours per week` = normal(30, 2) if Sex == "F" else normal(40, 4)
Grade = categorical({"low": 0.6, "high": 0.4}) if Sex == "F" else \
    categorical({"low": 0.2, "high": 0.8})
Visits = poisson(2) + U
Wait = gamma(2, scale=3) + uniform(1, 3)
Hired = bernoulli(sigmoid(0.1 * `hours per week` - 4))
