"""The classes of fitted models, from what all share (`base`) to one module for each estimator."""
