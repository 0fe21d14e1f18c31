# Writes mixed.json: python -m tests.mixed.problems | Rscript tests/reference/mixed.R
suppressMessages({library(glmmTMB); library(lme4)})
invisible(Sys.setlocale("LC_COLLATE", "C"))
given <- jsonlite::fromJSON(readLines("stdin"), simplifyDataFrame = FALSE)

arguments <- function(problem) {
  data <- as.data.frame(problem$table)
  formula <- as.formula(problem$formula)
  for (name in unlist(lapply(findbars(formula), function(bar) all.vars(bar[[3]]))))
    data[[name]] <- factor(data[[name]])
  make <- switch(problem$family, negative_binomial = nbinom2, gamma = Gamma, get(problem$family))
  found <- list(formula, data = data, family = do.call(make, list(link = problem$link)))
  if (!is.null(problem$options$var_weights)) found$weights <- data[[problem$options$var_weights]]
  found
}
is_restricted <- function(problem)
  if (is.null(problem$options$reml)) problem$link == "identity" else problem$options$reml
by_tmb <- function(problem) {
  control <- glmmTMBControl(optCtrl = list(iter.max = 1000, eval.max = 1000))
  do.call(glmmTMB, c(arguments(problem), REML = is_restricted(problem), control = list(control)))
}
by_lme4 <- function(problem) {
  own <- arguments(problem)
  if (problem$link == "identity") {
    control <- lmerControl("bobyqa", optCtrl = list(rhoend = 1e-10))
    return(do.call(lmer, c(own[1:2], REML = is_restricted(problem), control = list(control))))
  }
  control <- glmerControl("bobyqa", tolPwrss = 1e-12, optCtrl = list(rhoend = 1e-10))
  do.call(glmer, c(own, nAGQ = max(1, problem$options$quadrature), control = list(control)))
}
described <- function(fit) {
  own <- function(found) if (is(fit, "glmmTMB")) found$cond else found
  matrices <- own(VarCorr(fit))
  groups <- sub("\\.1$", "", names(matrices))
  effects <- lapply(own(ranef(fit, condVar = !is(fit, "glmmTMB"))), function(table) {
    spread <- attr(table, "postVar")
    first <- if (is.list(spread)) spread[[1]] else spread
    list(levels = head(rownames(table), 5), modes = head(table[[1]], 5),
         se = if (!is.null(first)) head(sqrt(first[1, 1, ]), 5))
  })
  list(params = unname(own(fixef(fit))), bse = unname(sqrt(diag(as.matrix(own(vcov(fit)))))),
       llf = as.numeric(logLik(fit)), sigma = sigma(fit), effects = effects,
       covariances = lapply(split(matrices, groups), function(parts) as.matrix(Matrix::bdiag(parts))))
}
real <- lapply(given$real, function(problem) {
  by_nodes <- !is.null(problem$options$quadrature)
  found <- if (by_nodes) list() else list(glmmTMB = described(by_tmb(problem)))
  # Elsewhere lme4's approximation has the expected information, or no estimated dispersion.
  is_canonical <- problem$link == "logit" || problem$family == "poisson"
  if (problem$link == "identity" || (is_canonical && !is_restricted(problem))) {
    fit <- suppressWarnings(by_lme4(problem))
    if (fit@optinfo$conv$opt == 0) found$lme4 <- described(fit)
  }
  found
})
# What it reached, also where it reports no likelihood for want of a definite Hessian.
reached <- function(problem) {
  fit <- suppressWarnings(by_tmb(problem))
  # With so large a theta its negative binomial density is rounding error. That is the Poisson.
  if (problem$family != "negative_binomial" || sigma(fit) < 1e6) return(-fit$fit$objective)
  message("theta is ", sigma(fit))
  reached(modifyList(problem, list(family = "poisson")))
}
awkward <- sapply(given$awkward, reached)
jsonlite::write_json(list(real = real, awkward = awkward), "tests/reference/mixed.json",
                     digits = 11, auto_unbox = TRUE, null = "null", na = "null")
