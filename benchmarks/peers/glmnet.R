# The R side of glmnet.py. It evaluates each line of its input, and answers with one line.
suppressPackageStartupMessages({library(Matrix); library(glmnet); library(doMC)})

folder <- commandArgs(trailingOnly = TRUE)[1]

read_array <- function(name, type = "double") {
  path <- file.path(folder, name)
  readBin(path, type, file.size(path) / if (type == "double") 8 else 4)
}

read_dense <- function(name, n_rows) drop(matrix(read_array(name), n_rows))

read_sparse <- function(format, shape) {
  values <- read_array("data")
  indices <- read_array("indices", "integer")
  starts <- read_array("indptr", "integer")
  if (format == "csc") new("dgCMatrix", x = values, i = indices, p = starts, Dim = shape)
  else new("dgRMatrix", x = values, j = indices, p = starts, Dim = shape)
}

# No early exit from a path, and no cap on iterations.
set_tolerance <- function(tol) {
  glmnet.control(thresh = tol, epsnr = tol, maxit = 1e9, mxitnr = 1e4, fdev = 0, devmax = 1)
}

# Time `job`, and save the two times followed by the numbers that `extract` takes from its value.
timed <- function(job, extract) {
  used <- proc.time()
  started <- Sys.time()
  value <- suppressWarnings(job)
  seconds <- as.numeric(Sys.time() - started, units = "secs")
  processor_seconds <- sum((proc.time() - used)[-3])
  writeBin(c(seconds, processor_seconds, extract(value)), file.path(folder, "result"))
}

# For each class or target, the intercept and the coefficients at the end of the path.
last_model <- function(fit) {
  last <- length(fit$lambda)
  betas <- if (is.list(fit$beta)) fit$beta else list(fit$beta)
  intercepts <- if (is.null(fit$a0)) 0 else matrix(fit$a0, ncol = last)[, last]
  unlist(lapply(seq_along(betas), function(k) c(intercepts[k], betas[[k]][, last])), FALSE, FALSE)
}

fit_one <- function(...) timed(glmnet(X, y, standardize = FALSE, ...), last_model)

fit_each_target <- function(lambda, alpha, scales, n_threads, ...) {
  fit_target <- function(k) {
    # glmnet divides its ridge term by the spread of y.
    mixed <- alpha + (1 - alpha) * scales[k]
    glmnet(X, as.matrix(y)[, k], lambda = lambda * mixed, alpha = alpha / mixed,
           standardize = FALSE, ...)
  }
  timed(parallel::mclapply(seq_along(scales), fit_target, mc.cores = n_threads),
        function(fits) unlist(lapply(fits, last_model)))
}

fit_path <- function(...) {
  timed(glmnet(X, y, standardize = FALSE, ...)$beta, function(beta) c(beta@p, beta@i, beta@x))
}

# Returns every row's held-out predictor, because glmnet's own curve clips probabilities.
cross_validate <- function(n_threads, ...) {
  registerDoMC(n_threads)
  timed(cv.glmnet(X, y, standardize = FALSE, keep = TRUE, parallel = n_threads > 1, ...),
        function(search) c(search$fit.preval))
}

# R loads functions and looks up methods at their first use, which no timing should include.
local({
  dense <- matrix(sin(seq_len(300)^2), 60)
  for (x in list(dense, as(dense, "CsparseMatrix"))) {
    for (family in c("gaussian", "binomial")) {
      cv.glmnet(x, rep(0:1, 30), family = family, lambda = c(0.1, 0.01), nfolds = 3)
    }
  }
})

input <- file("stdin", "r")
while (length(line <- readLines(input, 1))) {
  answer <- tryCatch({eval(str2lang(line), globalenv()); "done"}, error = conditionMessage)
  cat(gsub("\n", " ", answer), "\n", sep = "")
  flush(stdout())
}
