"""The one latent model: y* = Σ λⱼWⱼy* + Zδ + Dα + u, u = ρW₂u + σε, and y follows from y*.

An `Outcome` says how y follows, and its `Measurement` gives the `Sites` through which the
likelihood sees y*. Each `Term` supplies its own part of the `Filter`, and its own `Block` of the
`Parameters`. `LatentModel` puts them together.
"""
