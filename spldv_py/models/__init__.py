"""The estimators' front ends: check options, build inputs, estimate, label."""
