# Every operator and constant, with no noise.
X = uniform(0, 4)
Sum = 1 + X - 0.5e1
Product = 7 * X / 2 // 1 % 4
Power = -2 ^ 2 + X ** 3
Chain = 1 < X <= 2
Logic = not X > 3 and (X == 0.1 + 1.9 or False)
Branch ~ pi if X != 2 else (True +
    10)
Functions = abs(-X) + floor(2.5) + ceil(2.5) + round(2.5) + sign(-X) + square(X) + sqrt(X * 8)
Bounded = clip(X, 0, 1) + min(X, 5, 3) + max(X, 5) + where(X, 10, 20)
Smooth = log(exp(X)) + log2(X) + log10(100) + logit(sigmoid(X)) + log1p(expm1(X))
