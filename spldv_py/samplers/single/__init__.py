"""The Gibbs sampler of the spatial probit, for a cross-section or a panel."""
