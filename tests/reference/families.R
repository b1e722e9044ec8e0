# The binomial links and the negative binomial, by glm and by glmnet. From this folder:
#   Rscript families.R
suppressMessages(library(glmnet))
set.seed(1)
n <- 80
x <- round(matrix(rnorm(n * 4), n) %*% diag(c(1, 2, 0.5, 1)), 2)
offset <- round(rnorm(n, 0, 0.3), 2)
trials <- sample(1:6, n, replace = TRUE)
eta <- drop(x %*% c(0.6, -0.3, 0.4, 0)) - 0.3 + offset
theta <- 1.7
lambda <- 0.04
glmnet.control(epsnr = 1e-14, mxitnr = 500)

answers <- function(family, y) {
  control <- glm.control(epsilon = 1e-15, maxit = 200)
  fit <- glm(y ~ x, family, weights = trials, offset = offset, control = control)
  net <- glmnet(x, y, family, weights = trials, offset = offset, alpha = 0.7, lambda = lambda,
                thresh = 1e-20)
  # theta is known, so the negative binomial has no dispersion to estimate.
  list(y = y, coef = unname(coef(fit)), se = unname(sqrt(diag(vcov(fit, dispersion = 1)))),
       fitted = unname(fitted(fit)), deviance = fit$deviance, null_deviance = fit$null.deviance,
       penalised = as.numeric(coef(net)))
}

links <- sapply(c("logit", "probit", "cloglog"), simplify = FALSE, function(link) {
  answers(binomial(link), rbinom(n, trials, binomial(link)$linkinv(eta)) / trials)
})
counts <- answers(MASS::negative.binomial(theta), rnbinom(n, size = theta, mu = exp(eta + 1)))
versions <- list(R = format(getRversion()), glmnet = format(packageVersion("glmnet")),
                 MASS = format(packageVersion("MASS")))
jsonlite::write_json(
  c(list(versions = versions, X = x, offset = offset, weights = trials, theta = theta,
         lambda = lambda, negative_binomial = counts), links),
  "families.json", digits = NA, auto_unbox = TRUE
)
