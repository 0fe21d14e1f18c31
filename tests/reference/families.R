# Writes families.json. From the root: python -m tests.reference.export | Rscript tests/reference/families.R
custom <- function(name, linkfun, linkinv, mu.eta) {
  structure(list(linkfun = linkfun, linkinv = linkinv, mu.eta = mu.eta,
                 valideta = function(eta) TRUE, name = name), class = "link-glm")
}
links <- c(
  lapply(c(Identity = "identity", Log = "log", Logit = "logit", Probit = "probit",
           CLogLog = "cloglog", Cauchy = "cauchit", Sqrt = "sqrt", InversePower = "inverse",
           InverseSquared = "1/mu^2"), make.link),
  list(LogLog = custom("loglog", function(m) -log(-log(m)), function(e) exp(-exp(-e)),
                       function(e) exp(-e - exp(-e))),
       NegativeLog = custom("negative_log", function(m) -log(m), function(e) exp(-e),
                            function(e) -exp(-e))))
families <- list(Gaussian = gaussian(), Binomial = binomial(), Poisson = poisson(), Gamma = Gamma(),
                 InverseGaussian = inverse.gaussian(), NegativeBinomial = MASS::negative.binomial(2),
                 Tweedie = statmod::tweedie(1.5, 0))

values <- lapply(jsonlite::fromJSON(file("stdin")), function(case) {
  family <- families[[case$family]]
  parts <- c("linkfun", "linkinv", "mu.eta", "valideta")
  family[parts] <- links[[case$link]][parts]
  rows <- data.frame(y = case$y, x = case$x[, -1], w = 1, o = 0)
  if (!is.null(case$var_weights)) rows$w <- case$var_weights
  if (!is.null(case$offset)) rows$o <- case$offset
  if (!is.null(case$freq_weights)) rows <- rows[rep(seq_len(nrow(rows)), case$freq_weights), ]
  # The covariance uses the weights before the last step, so restart until nothing moves.
  settle <- function(formula, start) {
    for (i in 1:15) {
      fit <- glm(formula, family, rows, weights = w, offset = o, start = start)
      start <- coef(fit)
    }
    fit
  }
  level <- family$linkfun(mean(rows$y))
  fit <- settle(y ~ x.1 + x.2, c(level, 0, 0))
  table <- coef(summary(fit, dispersion = if (case$family == "NegativeBinomial") 1))
  list(params = table[, 1], bse = table[, 2], pvalue = table[3, 4], deviance = deviance(fit),
       null_deviance = deviance(settle(y ~ 1, level)), aic = fit$aic)
})
writeLines(jsonlite::toJSON(values, digits = I(12), auto_unbox = TRUE, na = "null"),
           "tests/reference/families.json")
