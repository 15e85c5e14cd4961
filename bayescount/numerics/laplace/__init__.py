"""The marginal likelihood of a generalised linear mixed model (GLMM), with its derivatives.

The random effects are b = Λu, and add Zb to the rows' linear predictors η. As in lme4 (Bates et al.
2015), Λ is the *covariance factor* and u holds the *spherical* effects. The prior precision Q of u
is the identity for independent levels, and otherwise that of a Gaussian Markov random field (GMRF;
Rue and Held 2005). The families know nothing of this: they are only evaluated at shifted
predictors. The marginal likelihood is proportional to √det Q ∫ exp f(u) du, where

    f(u) = Σ wᵢ ln P(yᵢ | ηᵢ + ZᵢΛu) - u'Qu/2

Newton's method finds the *conditional mode* û of f. There, minus the Hessian of f is the posterior
precision H = Q + Λ'Z'WZΛ, where W holds minus the rows' second derivatives in η. Laplace's
approximation to the log-likelihood is

    f(û) + ½ ln det Q - ½ ln det H

and adaptive Gauss-Hermite quadrature refines it. Read `modes`, `quadrature` and `derivatives` in
that order, and then `integrated`, which joins them into an objective.

A *cluster* is a set of rows that the effects tie together, so the likelihood is a product over
clusters. A *part* is a batch of whole clusters. Shapes are written with these letters:

    n   rows                        q   effects of one level of a term
    K   linear predictors of a row  r   effects of one row, over all terms
    k   parameters in θ             m   effects of all levels of all terms
    p   covariance parameters       G   levels of the term that has the most effects

`by_mode`, `by_precision`, `by_factor` and `by_linear` are derivatives in û, H, Λ and η.
"""
