# Writes bayesian.json: Rscript tests/reference/bayesian.R
suppressMessages(library(rstanarm))
described <- function(...) {
  fit <- stan_glm(..., iter = 11000, warmup = 1000, seed = 1, refresh = 0)
  draws <- unname(as.matrix(fit))
  list(mean = colMeans(draws), sd = apply(draws, 2, sd), lower = apply(draws, 2, quantile, 0.05),
       loo = unname(loo(fit)$estimates[1:2, 1]))
}
values <- list(
  births = described(low ~ age + smoke + ht, binomial, MASS::birthwt, prior = student_t(3, 0, 0.5),
                     prior_intercept = normal(qlogis(59 / 189), 2.5)),
  cars = described(mpg ~ wt + am, gaussian, mtcars))
jsonlite::write_json(values, "tests/reference/bayesian.json", digits = 6)
