# glmnet's paths, relaxed fits and cross-validation on generated data.
# Run it in this folder: Rscript glmnet.R

suppressPackageStartupMessages({
  library(glmnet)
  library(jsonlite)
})
# Follow every value, however little the deviance changes.
glmnet.control(fdev = 0, devmax = 1)
set.seed(1)

n <- 120
p <- 10
x <- matrix(rnorm(n * p), n) + 0.6 * rnorm(n)
eta <- drop(x[, 1:3] %*% c(1, -0.8, 0.5))
# Columns in different units, so that standardising matters.
x <- round(sweep(x + 0.5, 2, rep(c(1, 2), p / 2), "*"), 2)
exposure <- round(log(runif(n, 0.5, 2)), 2)
gammas <- c(0, 0.25, 0.5, 1)
# glmnet weighs a fold by its rows' weight, or by its events, and scikit-learn weighs all alike.
# These folds are equal in both.
foldid <- rep(1:4, n / 4)
weights <- rep(sample(1:3, n / 4, replace = TRUE), each = 4)
status <- rep(rbinom(n / 4, 1, 0.75), each = 4)

response <- round(2 + eta + rnorm(n), 2)
scores <- cbind(eta, -eta, x[, 4] / 2) - log(rexp(3 * n))
cases <- list(
  gaussian = list(family = "gaussian", y = response),
  standardized = list(family = "gaussian", y = response, weights = weights, standardize = TRUE),
  bounded = list(family = "gaussian", y = response, lower.limits = -0.2, upper.limits = 0.7),
  binomial = list(family = "binomial", y = rbinom(n, 1, plogis(1.5 * eta)), alpha = 0.7),
  multinomial = list(family = "multinomial", y = max.col(scores, "first")),
  poisson = list(family = "poisson", y = rpois(n, exp(eta / 2 + exposure)), offset = exposure),
  cox = list(family = "cox", y = cbind(time = rank(rexp(n, exp(eta))), status = status))
)

# By feature and value, after the class if there are several. The intercept is the first feature.
coefficients_of <- function(fit, ...) {
  found <- coef(fit, ...)
  plain <- function(part) round(unname(as.matrix(part)), 7)
  if (is.list(found)) unname(lapply(found, plain)) else plain(found)
}

choices_of <- function(search) search[grep("^(lambda|gamma)\\.", names(search))]

answers_for <- function(case) {
  given <- modifyList(list(x = x, standardize = FALSE, thresh = 1e-16, maxit = 1e7), case)
  run <- function(method, ...) do.call(method, c(given, list(...)))
  # dfmax acts only on glmnet's own grid, which starts where the model is just empty.
  limited <- run("glmnet", nlambda = 40, lambda.min.ratio = 0.01, dfmax = 4, pmax = p)
  # No value is at the very top, where rounding would decide the support.
  lambda <- signif(limited$lambda[1] * 1.05 * 0.65^(0:10), 4)
  fit <- run("glmnet", lambda = lambda, relax = TRUE)
  plain <- run("cv.glmnet", lambda = lambda, foldid = foldid)
  relaxed <- run("cv.glmnet", lambda = lambda, foldid = foldid, relax = TRUE, gamma = gammas)$relaxed
  by_gamma <- function(name) unname(lapply(relaxed$statlist, function(s) unname(s[[name]])))
  list(
    y = unname(case$y), lambda = lambda,
    coefs = lapply(gammas, function(gamma) coefficients_of(fit, gamma = gamma)),
    dfmax_4 = list(lambda = limited$lambda, df = limited$df),
    cv = c(list(cvm = unname(plain$cvm), cvsd = unname(plain$cvsd)), choices_of(plain)),
    relaxed_cv = c(list(cvm = by_gamma("cvm"), cvsd = by_gamma("cvsd")), choices_of(relaxed))
  )
}

write_json(
  list(
    versions = list(R = format(getRversion()), glmnet = format(packageVersion("glmnet"))),
    X = x, foldid = foldid, offset = exposure, weights = weights, gammas = gammas,
    cases = lapply(cases, answers_for)
  ),
  "glmnet.json", digits = I(9), auto_unbox = TRUE, na = "null"
)
