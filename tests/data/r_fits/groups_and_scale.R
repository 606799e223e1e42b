# Writes groups_and_scale.json: R's fits with group effects or a scale, without dependence. Run here
# with Rscript; needs lme4 and ordinal.
suppressMessages({library(lme4); library(ordinal)})

data <- read.csv("../../../spldv_py/datasets/col_old.csv")
data$GRADE <- findInterval(data$CRIME, c(20, 35, 50))
panel <- read.csv("../col_old_panel.csv")
position <- match(panel$id, data$id)
panel$town <- (position - 1) %/% 3
panel$region <- panel$town %/% 3
# A number with effects of the towns, the regions and the periods.
panel$z <- panel$x + sin(5 * panel$town) + cos(2 * panel$region) + sin(4 * panel$t) / 2 + panel$y

scaled <- function(formula, scale, rows) {
  fit <- clm(formula, scale = scale, data = rows, link = "probit", control = list(gradTol = 1e-9))
  list(coef = unname(coef(fit)), vcov = unname(vcov(fit)), loglik = as.numeric(logLik(fit)))
}
mixed <- function(fit, groups, sigma = NULL) {
  variances <- sapply(groups, function(name) VarCorr(fit)[[name]][1])
  list(coef = unname(c(fixef(fit), sigma, variances)), loglik = as.numeric(logLik(fit)),
       effects = ranef(fit)[[groups[1]]][, 1])
}
linear <- function(formula, groups) {
  fit <- lmer(formula, panel, REML = FALSE, control = lmerControl(optimizer = "bobyqa"))
  mixed(fit, groups, sigma(fit))
}
towns <- glmer(y ~ x + (1 | town), panel, binomial("probit"), nAGQ = 25,
               control = glmerControl(optimizer = "bobyqa", tolPwrss = 1e-12))

jsonlite::write_json(list(
  clm = scaled(factor(GRADE) ~ INC + HOVAL, ~ HOVAL + factor(CP), data),
  hetprobit = scaled(factor(y) ~ x, ~ x + t, panel),
  glmer = mixed(towns, "town"),
  nested = linear(z ~ x + (1 | town) + (1 | region), c("town", "region")),
  crossed = linear(z ~ x + (1 | id) + (1 | town) + (1 | t), c("id", "town", "t"))
), "groups_and_scale.json", digits = 10, auto_unbox = TRUE)
