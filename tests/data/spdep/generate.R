# Writes spdep.json from made-up points and polygons. Run here with Rscript; needs spdep and sf.
suppressMessages({library(spdep); library(sf)})
options(warn = -1)
set.seed(1)

# Coordinates are stored as whole numbers and a step, so that both languages get the same bits.
lattice <- as.matrix(expand.grid(1:6, 1:5))
sets <- list(
  lattice = list(whole = lattice, step = 1),
  rounded = list(whole = lattice[sample(30), ], step = 0.1),
  coincident = list(whole = matrix(sample(0:3, 60, TRUE), ncol = 2), step = 0.3),
  world = list(whole = cbind(c(17950, -17950, 0, sample(-18000:18000, 27)),
                             c(1000, 1020, 8900, sample(-8000:8000, 27))), step = 0.01)
)
coordinates <- function(set) sets[[set]]$whole * sets[[set]]$step
located <- function(set, form) {
  if (form == "geometry") st_as_sf(data.frame(coordinates(set)), coords = 1:2, crs = 4326)
  else coordinates(set)
}
flag <- function(form) if (form == "longlat") TRUE
lists <- function(nb) lapply(nb, function(others) I(others[others > 0]))

nearest <- function(set, form, k) {
  knn <- knearneigh(located(set, form), k, longlat = flag(form))
  nb <- knn2nb(knn)
  list(set = set, form = form, k = k, nn = knn$nn, sym = card(knn2nb(knn, sym = TRUE)),
       distances = unlist(nbdists(nb, located(set, form), longlat = flag(form)))[1:20])
}
band <- function(set, form, d1, d2, bounds = c("GE", "LE")) {
  nb <- dnearneigh(located(set, form), d1, d2, longlat = flag(form), bounds = bounds)
  list(set = set, form = form, d1 = d1, d2 = d2, bounds = bounds, nb = lists(nb))
}

ring <- function(x, y, w = 1, h = 1) cbind(x + c(0, w, w, 0, 0), y + c(0, 0, h, h, 0))
box <- function(...) st_polygon(list(ring(...)))
shapes <- st_sfc(c(
  Map(box, rep(0:2, 2), rep(0:1, each = 3)),
  list(box(3.001, 0), box(4.0018, 1.0008),  # gaps that only a snap closes
       box(0.5, 2), box(-1, 0.5),  # borders without a common vertex
       st_polygon(list(ring(10, 10, 3, 3), ring(11, 11))), box(11, 11),  # an enclave
       st_multipolygon(list(list(ring(13, 10)), list(ring(3, 2)))), box(20, 20))
))
contiguity <- function(queen, snap) {
  list(queen = queen, snap = snap, nb = lists(poly2nb(shapes, queen = queen, snap = snap)))
}

# An island, and inverse distances made asymmetric.
scatter <- cbind(c(0, 1, 9, 1, 2.5, 0), c(0, 0, 9, 1, 1, 2))
nb <- dnearneigh(scatter, 0, 2.1)
glist <- Map(function(d, i) i / d, nbdists(nb, scatter), 1:6)
uneven <- nb2mat(nb, glist, "B", zero.policy = TRUE)
styled <- function(style) list(
  plain = nb2mat(nb, style = style, zero.policy = TRUE),
  glist = listw2mat(nb2listw(nb, glist, style, zero.policy = TRUE)),
  matrix = listw2mat(mat2listw(uneven[-3, -3], style = style))
)
listw <- nb2listw(nb, glist, zero.policy = TRUE)

jsonlite::write_json(list(
  version = as.character(packageVersion("spdep")), sets = sets,
  nearest = list(
    nearest("lattice", "plane", 1), nearest("lattice", "plane", 6), nearest("rounded", "plane", 3),
    nearest("coincident", "plane", 2), nearest("coincident", "plane", 7),
    nearest("lattice", "longlat", 3), nearest("coincident", "longlat", 4),
    nearest("world", "longlat", 5), nearest("world", "geometry", 1)),
  band = list(
    band("lattice", "plane", 1, 2), band("lattice", "plane", 1, 2, c("GT", "LT")),
    band("rounded", "plane", 0.1, 0.2), band("coincident", "plane", 0, 0.3),
    band("coincident", "plane", 0, 0.3, c("GT", "LE")), band("lattice", "longlat", 0, 111),
    band("world", "longlat", 100, 2500), band("world", "geometry", 100, 2500)),
  shapes = st_as_text(shapes),
  contiguity = Map(contiguity, rep(c(TRUE, FALSE), each = 3), c(1e-8, 0.00101, 0.0012)),
  scatter = scatter, card = card(nb),
  styles = sapply(c("W", "B", "C", "U", "S", "minmax"), styled, simplify = FALSE),
  lag = list(default = lag.listw(listw, (1:6)^2), zero = lag.listw(listw, (1:6)^2, TRUE),
             missing = lag.listw(listw, c(NA, 2:6)^2, TRUE, NAOK = TRUE))
), "spdep.json", auto_unbox = TRUE, digits = NA, na = "null")
