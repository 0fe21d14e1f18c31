# Writes equations.json: Rscript tests/reference/equations.R
suppressMessages({library(geepack); library(robustbase)})
invisible(Sys.setlocale("LC_COLLATE", "C"))
tight <- geese.control(epsilon = 1e-12, maxit = 200)
of_gee <- function(fit) list(
  params = unname(coef(fit)), bse = sqrt(diag(fit$geese$vbeta)), alpha = unname(fit$geese$alpha),
  naive = sqrt(diag(fit$geese$vbeta.naiv) / fit$geese$gamma))
gaps <- ohio[(ohio$id + 3 * ohio$age) %% 7 != 0, ]
gee <- list()
for (name in c("independence", "exchangeable", "ar1", "unstructured")) {
  gee[[paste("wheeze", name)]] <- of_gee(
    geeglm(resp ~ age + smoke, binomial, ohio, id = id, corstr = name, control = tight))
  gee[[paste("seizures", name)]] <- of_gee(geeglm(
    y ~ trt + lage + offset(lbase), poisson, MASS::epil, id = subject, corstr = name, control = tight))
}
for (name in c("exchangeable", "ar1")) {
  gee[[paste("gaps", name)]] <- of_gee(geeglm(
    resp ~ age + smoke, binomial("probit"), gaps, id = id, waves = age + 3, corstr = name, control = tight))
  gee[[paste("pigs", name)]] <- of_gee(geeglm(
    Weight ~ Time + Cu, Gamma("log"), dietox, id = Pig, waves = Time, corstr = name, control = tight))
}

exact <- glmrobMqle.control(acc = 1e-12, maxit = 5000)
of_robust <- function(fit) list(
  params = unname(coef(fit)), bse = unname(sqrt(diag(vcov(fit)))), scale = fit$dispersion,
  weights = unname(fit$w.r[1:20]))
robust <- lapply(list(
  poisson = glmrob(Diversity ~ Shrubs + Stags + Bark + Habitat, poisson, possumDiv, control = exact),
  large = glmrob(Claims ~ log(Holders) + District, poisson, MASS::Insurance, control = exact),
  trials = glmrob(cbind(success, total - success) ~ logdose + block, binomial, carrots, control = exact),
  binary = glmrob(participation ~ tenancy + suppl.income + log(income + 1), binomial, foodstamp, control = exact),
  gamma = glmrob(Volume ~ log(Girth) + Height, Gamma("log"), trees, control = exact),
  inverse = glmrob(mpg ~ wt + hp, Gamma, mtcars, control = exact),
  gaussian = glmrob(stack.loss ~ Air.Flow + Water.Temp, gaussian, stackloss, control = exact)
), of_robust)
jsonlite::write_json(list(gee = gee, robust = robust), "tests/reference/equations.json",
                     digits = 12, auto_unbox = TRUE)
