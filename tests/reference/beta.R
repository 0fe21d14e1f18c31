# Writes beta.json: Rscript tests/reference/beta.R
suppressMessages({library(glmmTMB); library(carData)})
invisible(Sys.setlocale("LC_COLLATE", "C"))
jobs <- transform(Prestige[!is.na(Prestige$type), ], share = prestige / 100, size = 1 + census %% 3)
tight <- glmmTMBControl(optCtrl = list(rel.tol = 1e-13, x.tol = 1e-13, iter.max = 1000, eval.max = 1000))
described <- function(fit) {
  means <- predict(fit, type = "response", se.fit = TRUE)
  list(params = unname(c(fixef(fit)$cond, fixef(fit)$disp)), llf = c(logLik(fit)), aic = AIC(fit),
       bse = unname(sqrt(diag(vcov(fit, full = TRUE)))), mean = means$fit[1:4],
       se = unname(means$se.fit[1:4]), precision = predict(fit, type = "disp")[1:4])
}
fitted_with <- function(link, ...) suppressWarnings(
  glmmTMB(share ~ log(income) + education + type, jobs, beta_family(link), dispformula = ~education,
          control = tight, ...))
values <- lapply(c(logit = "logit", probit = "probit", cloglog = "cloglog"),
                 function(link) described(fitted_with(link)))
values$weighted <- described(suppressWarnings(
  glmmTMB(share ~ log(income) + education + type + offset(women / 100), jobs, beta_family(),
          dispformula = ~education, weights = size, control = tight)))
jsonlite::write_json(values, "tests/reference/beta.json", digits = 12, auto_unbox = TRUE)
