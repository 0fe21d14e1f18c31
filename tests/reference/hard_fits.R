# Writes hard_fits.json. From the root: Rscript tests/reference/hard_fits.R
library(brglm2)
firth <- function(formula, family, data, start = NULL) {
  fit <- glm(formula, family, data, start = start, method = "brglmFit", type = "AS_mean",
             epsilon = 1e-11, maxit = 2000)
  stopifnot(fit$converged)
  list(params = unname(coef(fit)), bse = unname(sqrt(diag(vcov(fit)))))
}
values <- list()
# Weight and horsepower separate the two kinds of gearbox almost completely.
for (link in c("logit", "probit", "cloglog", "cauchit")) {
  values[[paste("binomial", link)]] <- firth(am ~ wt + hp, binomial(link), mtcars)
}
for (link in c("log", "sqrt", "identity")) {
  values[[paste("poisson", link)]] <- firth(carb ~ wt + hp, poisson(link), mtcars, c(1, 0, 0))
}
firms <- carData::Ornstein
fit <- MASS::glm.nb(interlocks ~ log(assets) + offset(log(assets %% 5 + 1) / 4), firms,
                    weights = assets %% 3 + 1, control = glm.control(1e-12, 200))
values$negative_binomial <- list(params = unname(coef(fit)), bse = unname(sqrt(diag(vcov(fit)))),
                                 theta = fit$theta, theta_se = fit$SE.theta, aic = fit$aic)
writeLines(jsonlite::toJSON(values, digits = I(12), auto_unbox = TRUE, pretty = TRUE),
           "tests/reference/hard_fits.json")
