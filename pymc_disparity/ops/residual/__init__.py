"""The calibrated residual form, on a vector u that is standard normal under the model.

With ψ the compression of the tails, κ the kernel width, c = 1 + κ², g the Gaussian kernel estimate
of ψ(u) and H its entropy, with the outliers under a law of their own, the score is::

    −c·n·[D(g, N(0, c)) + H] + Σ log ψ′(u) + guard
    guard = 2n(1 − √(1 + x²)),  x = min(0, log(m/0.4)),  m = mean of 1/(1 + u²/9)
"""
