# Writes fits.json: R's fits of the models that ours reduce to. Run here with Rscript; needs
# AER, lme4, MASS, spatialreg and spdep.
suppressMessages({library(AER); library(lme4); library(MASS); library(spatialreg); library(spdep)})

data <- read.csv("../../../spldv_py/datasets/col_old.csv")
data$GRADE <- findInterval(data$CRIME, c(20, 35, 50))
weights <- function(file) nb2listw(read.gal(file, region.id = data$id))
contiguity <- weights("../../../spldv_py/datasets/col_old.gal")
nearest <- weights("../col_old_k8.gal")
panel <- read.csv("../col_old_panel.csv")
# Units leave after one to four periods, and every fifth skips the second.
position <- match(panel$id, data$id)
unbalanced <- panel[panel$t <= 1 + position %% 5 & !(position %% 5 == 4 & panel$t == 2), ]

record <- function(fit, coef, vcov = NULL) {
  list(coef = unname(coef), vcov = unname(vcov), loglik = as.numeric(logLik(fit)))
}
ordered <- polr(factor(GRADE) ~ INC + HOVAL, data, method = "probit", Hess = TRUE,
                control = list(reltol = 1e-15, maxit = 1000, ndeps = rep(1e-5, 5)))
censored <- function(left, right) {
  fit <- tobit(CRIME ~ INC + HOVAL, left = left, right = right, data = data)
  record(fit, c(coef(fit), fit$scale), vcov(fit))
}
linear <- function(fit) record(fit, c(fit$coefficients, fit$rho, fit$lambda, sqrt(fit$s2)))
formula <- CRIME ~ INC + HOVAL
mixed <- function(formula, rows) {
  rows$mean_x <- ave(rows$x, rows$id)
  fit <- glmer(formula, rows, binomial("probit"), nAGQ = 25,
               control = glmerControl(optimizer = "bobyqa", tolPwrss = 1e-12))
  record(fit, c(fixef(fit), VarCorr(fit)$id[1]), as.matrix(vcov(fit)))
}
past <- transform(panel[order(panel$id, panel$t), ],
                  previous = ave(y, id, FUN = function(y) c(NA, head(y, -1))),
                  initial = ave(y, id, FUN = function(y) y[1]))
gaussian <- lmer(x ~ y + (1 | id), unbalanced, REML = FALSE)

jsonlite::write_json(list(
  polr = record(ordered, c(coef(ordered), ordered$zeta), vcov(ordered)),
  tobit_left = censored(25, Inf),
  tobit_right = censored(-Inf, 45),
  tobit_both = censored(20, 50),
  lagsarlm = linear(lagsarlm(formula, data, nearest, control = list(tol.opt = 1e-12))),
  durbin = linear(lagsarlm(formula, data, nearest, Durbin = ~INC, control = list(tol.opt = 1e-12))),
  errorsarlm = linear(errorsarlm(formula, data, nearest, control = list(tol.opt = 1e-12))),
  sacsarlm = linear(sacsarlm(formula, data, contiguity)),
  sacsarlm_two = linear(sacsarlm(formula, data, contiguity, nearest)),
  glmer = mixed(y ~ x + (1 | id), panel),
  glmer_unbalanced = mixed(y ~ x + (1 | id), unbalanced),
  glmer_correlated = mixed(y ~ x + mean_x + (1 | id), unbalanced),
  glmer_dynamic = mixed(y ~ x + mean_x + previous + initial + (1 | id), na.omit(past)),
  lmer = record(gaussian, c(fixef(gaussian), sigma(gaussian), VarCorr(gaussian)$id[1]))
), "fits.json", digits = 10, auto_unbox = TRUE, null = "null")
