# Run from the root: Rscript tests/reference/diagnostics.R
settle <- function(family, formula) {
  fit <- glm(formula, family, mtcars)
  for (i in 1:20) fit <- glm(formula, family, mtcars, start = coef(fit))
  fit
}
families <- list(poisson = poisson(), gamma = Gamma("log"), gaussian = gaussian(), binomial = binomial())
responses <- c(poisson = "hp", gamma = "mpg", gaussian = "mpg", binomial = "vs")
out <- list()
for (name in names(families)) {
  formula <- reformulate(c("wt", "drat"), responses[[name]])
  fit <- settle(families[[name]], formula)
  added <- settle(families[[name]], update(formula, ~ . + I(wt * log(wt))))
  mtcars$square <- predict(fit)^2
  # car takes the normal for every glm. With an estimated dispersion we take t, as it does for lm.
  outlier <- switch(name, gaussian = car::outlierTest(lm(formula, mtcars))$p[[1]],
                    gamma = 2 * pt(-max(abs(rstudent(fit))), df.residual(fit) - 1),
                    car::outlierTest(fit)$p[[1]])
  out[[name]] <- list(
    influence = cbind(hatvalues(fit), cooks.distance(fit), rstandard(fit),
                      rstandard(fit, type = "pearson"), rstudent(fit))[1:6, ],
    dfbeta = dfbeta(fit)[1:6, ], dfbetas = dfbetas(fit)[1:6, ],
    partial = residuals(fit, "partial")[1:6, ], vif = car::vif(fit),
    outlier = outlier, box_tidwell = coef(summary(added))[4, ],
    link = coef(summary(settle(families[[name]], update(formula, ~ . + square))))[4, ])
  if (name == "poisson") {
    out$overdispersion <- c(AER::dispersiontest(fit)$statistic,
      AER::dispersiontest(fit, trafo = 2)$statistic,
      2 * (logLik(MASS::glm.nb(formula, mtcars)) - logLik(fit)))
  }
}
out$generalized_vif <- car::vif(settle(poisson(), hp ~ wt + factor(cyl) + drat))[, 1]
gamma <- settle(Gamma("log"), mpg ~ wt + drat)
inverse <- settle(inverse.gaussian("log"), hp ~ wt + drat)
out$quantile <- list(gamma = statmod::qresiduals(gamma, summary(gamma)$dispersion),
                     inverse_gaussian = statmod::qresiduals(inverse, summary(inverse)$dispersion))
out$partial_terms <- residuals(settle(poisson(), hp ~ poly(wt, 2) + factor(cyl)), "partial")
jsonlite::write_json(out, "tests/reference/diagnostics.json", digits = 12, auto_unbox = TRUE)
