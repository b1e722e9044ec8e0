# R's tables of generalised linear models, for tests/estimators/test_coef_table.py.
library(sandwich)
set.seed(1)
n <- 120
d <- data.frame(
  a = round(rnorm(n), 2), b = round(runif(n, 0, 4), 2),
  zone = sample(c("east", "north", "south"), n, TRUE),
  exposure = round(runif(n, 0.2, 2), 2), weight = sample(1:4, n, TRUE), firm = rep(1:40, 3)
)
eta <- with(d, 0.3 + 0.5 * a - 0.2 * b + 0.4 * (zone == "north") + rnorm(40, sd = 0.3)[firm])
d <- within(d, {
  level <- round(eta + rnorm(n) * (1 + abs(a)), 2)
  flag <- rbinom(n, 1, plogis(eta))
  count <- rpois(n, exposure * exp(eta))
  amount <- round(rgamma(n, 2, 2 / exp(eta)) + 0.01, 2)
  cost <- count * amount
  rate <- count / exposure
  a_plus_b <- a + b
  east <- 1 * (zone == "east")
  north <- 1 * (zone == "north")
  south <- 1 * (zone == "south")
})

families <- list(
  gaussian = gaussian(), logistic = binomial(), poisson = poisson(), gamma = Gamma("log"),
  tweedie = quasi(link = "log", variance = list(
    name = "mu^1.5", varfun = function(mu) mu^1.5, validmu = function(mu) all(mu > 0),
    dev.resids = function(y, mu, wt) 4 * wt * (sqrt(y) - sqrt(mu))^2 / sqrt(mu),
    initialize = expression({n <- rep.int(1, nobs); mustart <- y + 0.1})
  ))
)

case <- function(family, y, columns = c("a", "b"), weights = NA, offset = FALSE, intercept = TRUE) {
  d$w <- if (is.na(weights)) 1 else d[[weights]]
  d$known <- offset * log(d$exposure)
  formula <- reformulate(c(columns, "offset(known)"), y, intercept)
  # glm's tolerance also decides what is aliased, so it stays at its default and the fit is repeated.
  fit <- list(linear.predictors = NULL)
  for (round in 1:30) {
    d$from <- fit$linear.predictors
    fit <- suppressWarnings(if (round == 1) glm(formula, families[[family]], d, w)
                            else glm(formula, families[[family]], d, w, etastart = from))
  }
  padded <- function(values) unname(values[names(coef(fit))])
  table <- coef(summary(fit))
  list(
    family = family, y = y, columns = as.list(columns), weights = weights, offset = offset,
    intercept = intercept, df = fit$df.residual, coef = unname(coef(fit)),
    model = padded(table[, 2]), z = padded(table[, 3]), p_value = padded(table[, 4]),
    robust = padded(sqrt(diag(vcovHC(fit, type = "HC0")))),
    cluster = padded(sqrt(diag(vcovCL(fit, cluster = d$firm))))
  )
}

cases <- list(
  gaussian = case("gaussian", "level"),
  gaussian_weights_offset = case("gaussian", "level", weights = "weight", offset = TRUE),
  gaussian_no_intercept = case("gaussian", "level", intercept = FALSE),
  logistic = case("logistic", "flag"),
  logistic_weights_offset = case("logistic", "flag", weights = "weight", offset = TRUE),
  poisson_offset = case("poisson", "count", offset = TRUE),
  poisson_rate = case("poisson", "rate", weights = "exposure"),
  gamma = case("gamma", "amount"),
  gamma_weights = case("gamma", "amount", weights = "weight"),
  tweedie_weights = case("tweedie", "cost", weights = "exposure"),
  aliased = case("gamma", "amount", c("a", "a_plus_b", "b", "north")),
  all_levels = case("poisson", "count", c("east", "north", "south", "a"), offset = TRUE),
  all_levels_no_intercept = case("logistic", "flag", c("east", "north", "south", "a"), intercept = FALSE),
  factor = case("poisson", "count", c("a", "zone", "b"), offset = TRUE)
)
versions <- list(R = R.version.string, sandwich = as.character(packageVersion("sandwich")))
jsonlite::write_json(
  list(versions = versions, data = as.list(d), cases = cases), "glm.json",
  digits = NA, auto_unbox = TRUE, na = "null"
)
