# Writes panels.json: Rscript tests/reference/panels.R
suppressMessages({library(survey); library(sandwich); library(survival)})
invisible(Sys.setlocale("LC_COLLATE", "C"))
errors <- function(matrix) unname(sqrt(diag(matrix)))
tight <- glm.control(1e-13, 100)
values <- list()

data(CES11, package = "carData")
voters <- transform(CES11, unit = id %% 5)
sample <- svydesign(~unit, strata = ~province, weights = ~weight, nest = TRUE, data = voters)
surveyed <- function(design, link = "logit") {
  fit <- svyglm(abortion ~ importance + urban, design, family = quasibinomial(link), control = tight)
  list(params = unname(coef(fit)), bse = errors(vcov(fit)), pvalues = unname(coef(summary(fit))[, 4]))
}
values$survey <- list(
  logit = surveyed(sample), probit = surveyed(sample, "probit"),
  subgroup = surveyed(subset(sample, province != "QC" | unit == 1)),
  rows = surveyed(svydesign(~1, strata = ~province, weights = ~weight, data = voters)))

data(Produc, package = "plm")
states <- transform(Produc, high = round(unemp), size = round(log(emp)))
fit <- glm(gsp ~ log(pcap) + log(emp) + unemp, quasipoisson, states, control = tight)
ohio <- update(fit, data = states[states$state == "OHIO", ])
values$sandwich <- list(
  three_way = errors(vcovCL(fit, ~state + year + high)),
  four_way = errors(vcovCL(fit, ~state + year + high + size)),
  newey_west = errors(NeweyWest(ohio, lag = 3, prewhite = FALSE)),
  panel = errors(vcovPL(fit, ~state, ~year, lag = 3, aggregate = FALSE)),
  driscoll_kraay = errors(vcovPL(fit, ~state, ~year, lag = 3)))

conditional <- function(fit) list(params = unname(coef(fit)), bse = errors(vcov(fit)), llf = fit$loglik)
data(bacteria, package = "MASS")
close <- coxph.control(eps = 1e-11, iter.max = 100)
values$clogit <- list(
  infert = conditional(clogit(case ~ spontaneous + induced + strata(stratum), infert, control = close)),
  pooled = conditional(clogit(case ~ spontaneous + induced + strata(education), infert, control = close)),
  bacteria = conditional(clogit(I(y == "y") ~ factor(week) + strata(ID), bacteria, control = close)),
  robust = conditional(clogit(case ~ spontaneous + induced + strata(stratum) + cluster(pooled.stratum),
                              infert, method = "efron", control = close)))
jsonlite::write_json(values, "tests/reference/panels.json", digits = 12, auto_unbox = TRUE)
