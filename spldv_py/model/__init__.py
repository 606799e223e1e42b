"""The one latent model: y* = Σ λⱼWⱼy* + Zδ + Dα + u, u = ρMu + σε, and y* is seen through bounds.

`Parameters` alone knows the order of θ, `Outcome` how y follows from y*, `Dependence` a lag from an
error, and `UnitEffects` that α exists. `LatentModel` puts them together for the likelihood;
`ScaledModel` adds a response's own units to it, and `EndogenousModel` a first stage.
"""
