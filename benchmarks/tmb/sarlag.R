# Fits the Poisson lag model by TMB's Laplace approximation: Rscript sarlag.R BUILD_FOLDER DATA_FOLDER
# The first holds sarlag.cpp, and the second data.csv and links.csv. It writes tmb.csv there.
folders <- commandArgs(trailingOnly = TRUE)
setwd(folders[1])
if (!file.exists(TMB::dynlib("sarlag"))) TMB::compile("sarlag.cpp")
dyn.load(TMB::dynlib("sarlag"))
data <- read.csv(file.path(folders[2], "data.csv"))
links <- read.csv(file.path(folders[2], "links.csv"))
y <- data$y
X <- model.matrix(~ x1 + x2, data)
W <- Matrix::sparseMatrix(links$row, links$column, x = links$weight, dims = rep(length(y), 2), index1 = FALSE)

clock <- system.time({
  start <- list(beta = unname(glm.fit(X, y, family = poisson())$coefficients), lambda = 0.1, log_sigma = -0.5, eta = log(y + 0.5))
  model <- TMB::MakeADFun(list(y = y, X = X, W = as(W, "TsparseMatrix"), flag = 1L), start, random = "eta", DLL = "sarlag", silent = TRUE)
  model <- TMB::normalize(model, flag = "flag")
  bound <- ifelse(names(model$par) == "lambda", 0.99, Inf)
  best <- nlminb(model$par, model$fn, model$gr, lower = -bound, upper = bound)
  errors <- sqrt(diag(solve(optimHess(best$par, model$fn, model$gr))))
})
estimate <- ifelse(names(best$par) == "log_sigma", exp(best$par), best$par)
result <- data.frame(estimate, seconds = clock[["elapsed"]], cpu = clock[["user.self"]] + clock[["sys.self"]])
write.csv(result, file.path(folders[2], "tmb.csv"), row.names = FALSE)
