"""Formula, data and weights in; one validated bundle of arrays out."""
