# Writes the files in this folder. Run here with Rscript; needs spdep, Matrix and jsonlite.
suppressMessages({library(spdep); library(Matrix); library(jsonlite)})

# Asymmetric, with an island (unit 3) and a unit that is nobody's neighbour (unit 6).
values <- rbind(
  c(0, 2, 0, 0.5, 0, 0), c(1, 0, 0, 3, 4, 0), c(0, 0, 0, 0, 0, 0),
  c(0, 7, 0, 0, 0, 0), c(1.5, 1, 0, 2, 0, 0), c(0, 6, 0, 0, 0.25, 0)
)
given <- suppressWarnings(mat2listw(values))
nb <- given$neighbours
kept <- c(1, 2, 3, 5, 6)
dense <- function(listw) unname(listw2mat(listw))
styled <- function(style) {
  binary <- nb2listw(nb, style = style, zero.policy = TRUE)
  general <- suppressWarnings(nb2listw(nb, given$weights, style = style, zero.policy = TRUE))
  part <- nb2listw(subset(nb, 1:6 %in% kept), style = style, zero.policy = TRUE)
  list(binary = dense(binary), general = dense(general), subset = dense(part))
}
styles <- sapply(c("C", "U", "S", "minmax"), styled, simplify = FALSE)
write_json(c(list(values = values, kept = kept), styles), "styles.json", digits = NA)

ids <- c("oak", "elm", "yew", "ash", "fir", "box")
named <- values
dimnames(named) <- list(ids, ids)
saveRDS(values, "matrix.rds")
saveRDS(named, "named_matrix.rds")
saveRDS(`rownames<-`(values, ids), "row_names.rds")
saveRDS(as.data.frame(named), "frame.rds")
saveRDS(as(named, "CsparseMatrix"), "dgC.rds")
saveRDS(as(as(named, "CsparseMatrix"), "RsparseMatrix"), "dgR.rds")
saveRDS(as(as(named, "CsparseMatrix"), "TsparseMatrix"), "dgT.rds")
saveRDS(as(as(named, "CsparseMatrix"), "nMatrix"), "ngC.rds")
saveRDS(as(named + t(named), "CsparseMatrix"), "dsC.rds")
saveRDS(Matrix(named, sparse = FALSE), "dge.rds")
links <- which(values > 0, arr.ind = TRUE)
edges <- data.frame(from = ids[links[, 1]], to = ids[links[, 2]], weight = values[links])
saveRDS(edges, "edges.rds")
attr(nb, "region.id") <- factor(c(30, 10, 60, 20, 50, 40))
saveRDS(nb, "factor_ids.rds")
saveRDS(listw2sn(suppressWarnings(mat2listw(named))), "sn.rds")
write.csv(named, "write_csv.csv")
write.csv2(named, "write_csv2.csv")
write.csv(values, "unnamed.csv")
write.table(named, "write_table.txt")

# Workspaces: weights beside their data, and two sets. Map leaves a function in a listw's call.
listw <- suppressWarnings(mat2listw(named))
places <- data.frame(id = ids, size = 1:6)
save(places, listw, file = "workspace.RData")
save(nb, listw, file = "two.rda")
attr(listw, "call") <- as.call(list(eval(quote(function(x) x), baseenv()), 1))
saveRDS(listw, "with_function.rds")

d <- data.frame(
  k = c(1, 3, NA, 2, 3, NA, 4, 2), x = c(0.5, -1, 2, NA, 1.5, -0.5, 3, -2),
  g = c("u", "v", "u", NA, "w", "v", "u", "w"), t = c(TRUE, NA, FALSE, TRUE, FALSE, TRUE, NA, FALSE),
  code = c("1", "2", "1", "3", NA, "2", "1", "3"), f = factor(c(1, 2, 2, NA, 1, 3, 3, 1))
)
conditions <- c(
  "k != 3", "!(k == 3)", "k != 3 | x > 0", "!(k == 3 & x > 0)", "!(k > 1 & k <= 3)", "g != 'u'",
  "k %in% c(1, 3)", "!(k %in% c(1, 3))", "!g %in% c('u', 'w')", "is.na(k) | k != 3", "!is.na(x)",
  "is.na(k + x)", "t", "!t", "t | x > 0", "t == FALSE", "!(log(x) > 0)", "k^2 != 9", "k %% 2 != 0",
  "x > mean(x, na.rm = TRUE)", "k > mean(x, na.rm = TRUE) * 3", "(k > 1) + (x > 0) != 2",
  "ifelse(is.na(k), 0, k) < 2", "k != '3'", "k == '3'", "code != '1'", "f != 2", "f == '2'",
  "k != x + 1", "k & x > 0"
)
kept <- sapply(conditions, function(text) I(which(suppressWarnings(eval(str2lang(text), d)))), simplify = FALSE)
write_json(list(data = d, kept = kept), "subsets.json", dataframe = "columns", na = "null")
