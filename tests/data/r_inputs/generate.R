# Writes the files in this folder. Run here with Rscript; needs spdep and an ICU build of R.
suppressMessages({library(spdep); library(splines)})
icuSetCollate(locale = "en_US")
set.seed(1)

n <- 24
d <- data.frame(
  y = rep(0:1, n / 2), x = round(runif(n, 0.5, 4), 2), z = round(rnorm(n), 2),
  k = sample(1:6, n, TRUE), flood.depth = round(rexp(n) + 0.1, 2),
  g = sample(rep(c("north", "East", "west"), n / 3)), h = sample(rep(c("u", "v"), n / 2)),
  code = sample(rep(c(10, 2, 1), n / 3)), t = runif(n) > 0.5,
  town = sample(rep(c("Zug", "\u00e9vian", "a_b", "Ayr", "a1", "faro"), n / 6))
)
write.csv(d, "data.csv", row.names = FALSE, fileEncoding = "UTF-8")

formulas <- c(
  "x + I(k^2)", "I(k^2 + 1) + I(-k^3) + I(2^-k) + I(2^k^0.5)", "I(k %% 4) + I(-k %/% 4) + I(k / 2 * 3)",
  "factor(code) + x", "as.factor(k)", "g + town", "as.numeric(x > 2) + as.integer(z * 3)",
  "sqrt(x) + log1p(x) + log(k, 2) + log(flood.depth, base = 10) + exp(z) + abs(z)",
  "ifelse(z > 0, x, 0) + ifelse(g == 'north', 1, k)", "ifelse(z > 0, 'up', 'down')",
  "I(t == TRUE) + I(x > 2 & z > 0) + I(x > 3 | z < -0.5)", "I(x > 2 | z > 0 & k > 3)",
  "I(!t) + I(!x > 2)", "x + (!t)", "I(t + (x > 2))", "I(k %in% c(1, 4)) + I(g %in% c('north', 'west'))",
  "I(k %in% 2:4) + I(!code %in% c('2'))", "g + x %in% g", "g / x", "poly(x, 3)", "poly(z, degree = 2, raw = TRUE)",
  "scale(x) + scale(z, scale = FALSE) + scale(k, center = FALSE)", "I(x - mean(x)) + I(z / sd(z))",
  "bs(x, df = 5)", ". - town - flood.depth - code", "x - 1", "0 + g + h", "x + t - 1", "x:t", "-1 + x:g + h",
  "x:z + k + g", "g * h", "h + g + g:h", "g + g:h", "x * g - x", "(x + z + k)^2", "(x + z) * h", "x * z * h",
  "poly(x, 2) * h", "x:z + x:h", "x:z + z:h + x:z:h", "relevel(factor(g), ref = 'west')",
  "relevel(factor(code), ref = '10')", "factor(g, levels = c('west', 'north', 'East'))", "ordered(code)",
  "as.numeric(factor(code))", "as.numeric(as.character(factor(code)))", "cut(x, 3)", "cut(k, c(0, 2, 4, Inf))",
  "cut(k, c(1, 3, 7), right = FALSE)", "cut(x, quantile(x), include.lowest = TRUE)", "C(factor(g), contr.sum)",
  "C(factor(g), contr.helmert)", "pmin(x, 2) + pmax(z, 0) + round(x) + floor(z) + ceiling(flood.depth)",
  "x + z - z + k", "x - 1 + 1", "`x` + x + I(x > median(x))",
  "ns(x)", "ns(x, 2) + splines::ns(z, df = 5)", "ns(x, df = 2, intercept = TRUE) - 1", "ns(z, 2) * h",
  "ns(x, df = 4, intercept = TRUE) - 1", "ns(x, knots = c(3, 1.5))", "ns(x, 3, Boundary.knots = c(1, 3))",
  "ns(k, knots = quantile(k, 0.5))", "interaction(g, h)", "interaction(h, code, t, drop = TRUE)",
  "interaction(g, x > 2, lex.order = TRUE, sep = '_')", "x:interaction(h, t)", "as.numeric(interaction(g, k))",
  "I(k == '3') + I('2' != code)", "I(factor(code) == 10) + I(3 != factor(k))",
  "C(factor(code), contr.treatment(3))", "C(factor(g), contr.treatment(3, base = 2))", "C(factor(code), contr.sum(3))",
  "C(factor(g), contr.treatment(3, 3))", "C(factor(code), contr.SAS(3))", "C(factor(code), contr.poly(3))",
  "I(x - mean(x, 0.2)) + I(z - mean(z, trim = 0.5)) + I(k / sum(k, x, 1))", "I(x * var(x, z)) + I(z / var(z))",
  "I(x - min(x, z)) + I(z / max(x, k, na.rm = TRUE))", "round(x, 1) + round(z, 1) + round(k * 25, -1) + round(k / 2)",
  "round(flood.depth / 2, 2)", "I(town > 'b') + I(g <= 'East') + I(town < g)", "scale(poly(x, 2, raw = TRUE))",
  "bs(x, knots = 2.5, degree = 1)", "bs(x, knots = c(3, 1.5))", "bs(x, Boundary.knots = c(0, 5))",
  "bs(x, 5, Boundary.knots = c(1, 3))", "bs(x, df = 5, intercept = TRUE) - 1", "bs(x, 6, 2)",
  "cut(x, seq(0, 4, 2), labels = FALSE)", "cut(x, 3, ordered_result = TRUE)", "scale(x, 2, 3) + scale(z, 1)",
  "factor(code, c(10, 1, 2), c('a', 'b', 'c'), ordered = TRUE)", "relevel(factor(code), 2)",
  "xor(t, x > 2) + as.logical(k - 1) + sign(z) + trunc(z * 2)", "pnorm(z) + plogis(x) + qnorm(x / 5) + qlogis(x / 5)"
)
entry <- function(f) {
  X <- model.matrix(as.formula(paste("y ~", f)), d)
  # Two weighted sums pin each column without storing all of it.
  sums <- rbind(sin(1:n), sqrt(1:n)) %*% X
  sprintf('"%s": [%s]', f, paste(sprintf("[%.12g, %.12g]", sums[1, ], sums[2, ]), collapse = ", "))
}
writeLines(c("{", paste(sapply(formulas, entry), collapse = ",\n"), "}"), "designs.json")

points <- cbind(c(0, 1, 9, 1, 2.5, 0), c(0, 0, 9, 1, 1, 2))
nb <- dnearneigh(points, 0, 2.1, row.names = c("10", "2", "7", "1", "33", "4"))
inverse <- lapply(nbdists(nb, points), function(distance) 1 / distance)
listw <- suppressWarnings(nb2listw(nb, inverse, style = "W", zero.policy = TRUE))
saveRDS(nb, "nb.rds")
saveRDS(listw, "listw.rds")
saveRDS(points, "matrix.rds")
write.nb.gal(nb, "numbered.gal")
write.nb.gal(nb, "named.gal", oldstyle = FALSE, shpfile = "points", ind = "id")
write.sn2gwt(listw2sn(listw), "numbered.gwt")
write.table(listw2mat(listw), "listw.txt", row.names = FALSE, col.names = FALSE)
