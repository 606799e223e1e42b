"""Monte Carlo studies of the estimators, for the validation page."""
