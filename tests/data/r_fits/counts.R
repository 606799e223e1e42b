# Writes counts.json: lme4's adaptive quadrature for counts with a normal effect, and no dependence.
# Run it from this folder.
library(lme4)
sids <- read.csv("../../../spldv_py/datasets/sids.csv")
sids$NW <- sids$NWBIR74 / sids$BIR74
sids$region <- (seq_len(100) - 1) %/% 5
fitted <- function(formula, family) {
  fit <- glmer(formula, sids, family = family, nAGQ = 25)
  list(coef = unname(fixef(fit)), se = unname(sqrt(diag(as.matrix(vcov(fit))))), variance = unname(unlist(VarCorr(fit))))
}
jsonlite::write_json(list(
  poisson_by_row = fitted(SID74 ~ NW + offset(log(BIR74)) + (1 | id), poisson),
  poisson_by_region = fitted(SID74 ~ NW + offset(log(BIR74)) + (1 | region), poisson),
  binomial_by_region = fitted(cbind(SID79, BIR79 - SID79) ~ NW + (1 | region), binomial)
), "counts.json", digits = 8, auto_unbox = TRUE, pretty = TRUE)
