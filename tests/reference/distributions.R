# Writes distributions.json: Rscript tests/reference/distributions.R
suppressMessages({library(glmmTMB); library(survival); library(pscl)})
invisible(Sys.setlocale("LC_COLLATE", "C"))
tight <- glmmTMBControl(optCtrl = list(rel.tol = 1e-13, x.tol = 1e-13, iter.max = 1000, eval.max = 1000))
both <- function(...) {
  fit <- suppressWarnings(glmmTMB(..., control = tight))
  list(mean = unname(fixef(fit)$cond), dispersion = unname(fixef(fit)$disp), llf = c(logLik(fit)),
       bse = unname(sqrt(diag(vcov(fit, full = TRUE)))))
}
dispersed <- list(
  gaussian = both(dist ~ speed, cars, gaussian, dispformula = ~speed),
  gamma = both(mpg ~ wt + am, mtcars, Gamma("log"), dispformula = ~wt),
  negative_binomial = both(art ~ ment + kid5 + offset(log(phd)), bioChemists, nbinom2, dispformula = ~ment),
  conway_maxwell = both(carb ~ wt + offset(log(gear)), mtcars, compois, dispformula = ~am),
  beta_binomial = both(cbind(incidence, size - incidence) ~ period, lme4::cbpp, betabinomial,
                       dispformula = ~log(size)))

patient <- data.frame(age = 60, sex = 2, ph.ecog = 1)
lifetimes <- lapply(c(weibull = "weibull", exponential = "exponential", lognormal = "lognormal",
                      loglogistic = "loglogistic"), function(name) {
  fit <- survreg(Surv(time, status) ~ age + sex + ph.ecog, lung, dist = name,
                 control = survreg.control(rel.tolerance = 1e-12))
  quantiles <- predict(fit, patient, type = "quantile", p = c(0.1, 0.5), se.fit = TRUE)
  list(params = unname(c(coef(fit), if (name != "exponential") log(fit$scale))), llf = fit$loglik,
       bse = unname(sqrt(diag(vcov(fit)))), quantiles = quantiles$fit, errors = quantiles$se.fit,
       robust = unname(sqrt(diag(vcov(update(fit, robust = TRUE))))),
       residuals = unname(residuals(fit, "deviance")[1:8]),
       surviving = 1 - psurvreg(c(100, 365), predict(fit, patient, type = "lp"), fit$scale, name))
})

of_zeros <- function(fit) list(params = unname(coef(fit)), llf = c(logLik(fit)), mean = unname(fitted(fit)[1:4]))
zeros <- list()
for (link in c("probit", "cloglog")) {
  zeros[[paste("zero_inflated poisson", link)]] <- of_zeros(
    zeroinfl(art ~ ment + kid5 | ment, bioChemists, link = link, reltol = 1e-15))
  zeros[[paste("hurdle negative_binomial", link)]] <- of_zeros(
    hurdle(art ~ ment + kid5 | ment, bioChemists, dist = "negbin", link = link, reltol = 1e-15))
}

of_test <- function(test) list(estimate = unname(test$estimate), pvalue = test$p.value, limits = c(test$conf.int))
exact <- list(fisher = of_test(fisher.test(table(mtcars$am, mtcars$vs))),
              strata = of_test(mantelhaen.test(UCBAdmissions, exact = TRUE)))
jsonlite::write_json(list(dispersed = dispersed, lifetimes = lifetimes, zeros = zeros, exact = exact),
                     "tests/reference/distributions.json", digits = 12, auto_unbox = TRUE)
