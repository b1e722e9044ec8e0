# Writes coxph.json: generated survival data, and the answers of coxph, survfit and glmnet.
# Run it in this folder: Rscript coxph.R
library(survival)
library(glmnet)
library(jsonlite)

set.seed(1)
# Each subject enters late, and has up to three rows. Times are whole numbers, so many are tied.
subject <- function(id) {
  edges <- sample(0:8, 1) + cumsum(c(0, sample(2:7, 3, replace = TRUE)))
  x <- cbind(round(rnorm(1), 2), round(rnorm(3), 2), seq_len(3) > sample(3, 1))
  death <- edges[1:3] + ceiling(rexp(3, 0.08 * exp(x %*% c(0.7, -0.5, 0.4))))
  event <- death <= edges[2:4]
  rows <- data.frame(
    id, x, start = edges[1:3], stop = pmin(death, edges[2:4]), event = 1 * event, stratum = id %% 2
  )
  rows[seq_len(min(which(event), 3)), ]
}
d <- do.call(rbind, lapply(1:70, subject))
d$weight <- round(runif(nrow(d), 0.5, 3), 1)
d$known <- round(rnorm(nrow(d), 0, 0.3), 2)
X <- as.matrix(d[c("X1", "X2", "X3")])
times <- c(0.5, 4, 9.5, 15, 40)

answers <- function(has_starts, ties, is_plain) {
  d$y <- if (has_starts) Surv(d$start, d$stop, d$event) else Surv(d$stop, d$event)
  d$w <- if (is_plain) 1 else d$weight
  formula <- if (is_plain) y ~ X1 + X2 + X3 else y ~ X1 + X2 + X3 + strata(stratum) + offset(known)
  fit_with <- function(by, robust) {
    d$by <- by
    control <- coxph.control(eps = 1e-11, toler.chol = 1e-13)
    if (!robust) {
      return(coxph(formula, d, weights = w, ties = ties, robust = FALSE, control = control, model = TRUE))
    }
    coxph(formula, d, weights = w, ties = ties, robust = TRUE, cluster = by, control = control)
  }
  se <- function(fit) unname(sqrt(diag(vcov(fit))))
  fit <- fit_with(NULL, FALSE)
  # ctype = 1 is Breslow's baseline hazard, whatever the rule for ties.
  curves <- lapply(c(1, nrow(d) - 5, nrow(d)), function(row) {
    summary(survfit(fit, d[row, ], ctype = 1, se.fit = FALSE), times = times, extend = TRUE)
  })
  list(
    coef = unname(coef(fit)), concordance = concordance(fit)$concordance, model = se(fit),
    robust = se(fit_with(seq_len(nrow(d)), TRUE)), cluster = se(fit_with(d$id, TRUE)),
    cumulative_hazard = lapply(curves, `[[`, "cumhaz"), survival = lapply(curves, `[[`, "surv")
  )
}
fits <- list()
for (form in c("times", "intervals")) for (ties in c("breslow", "efron")) {
  for (kind in c("plain", "full")) {
    fits[[paste(form, ties, kind)]] <- answers(form == "intervals", ties, kind == "plain")
  }
}

alphas <- c(0.1, 0.03, 0.005)
glmnet.control(epsnr = 1e-12, mxitnr = 1000)
penalised <- function(l1_ratio) {
  y <- stratifySurv(Surv(d$start, d$stop, d$event), d$stratum)
  fit <- glmnet(
    X, y, "cox", weights = d$weight, offset = d$known, alpha = l1_ratio, lambda = alphas,
    standardize = FALSE, thresh = 1e-14
  )
  unname(t(as.matrix(coef(fit))))
}

versions <- sapply(c("base", "survival", "glmnet"), function(p) format(packageVersion(p)))
write_json(
  list(
    versions = as.list(versions), X = unname(X), y = cbind(d$start, d$stop, d$event), id = d$id,
    sample_weight = d$weight, offset = d$known, strata = d$stratum, times = times, fits = fits,
    alphas = alphas, lasso = penalised(1), elastic_net = penalised(0.5)
  ),
  "coxph.json", digits = 12, auto_unbox = TRUE
)
