# Writes joint.json: Rscript tests/reference/joint.R
suppressMessages({library(nnet); library(MASS); library(pscl); library(sandwich); library(car)})
invisible(Sys.setlocale("LC_COLLATE", "C"))
as_text <- function(data) {
  data[] <- lapply(data, function(column) if (is.factor(column)) as.character(column) else column)
  data
}
described <- function(fit, params, ...) {
  list(params = unname(params), bse = unname(sqrt(diag(vcov(fit)))), llf = c(logLik(fit)), ...)
}
values <- list()

women <- as_text(Womenlf)
fit <- multinom(factor(partic) ~ hincome + children, women, Hess = TRUE, reltol = 1e-16, maxit = 2000,
                trace = FALSE)
values$multinomial <- described(fit, c(t(coef(fit))), chances = unname(fitted(fit)[1:3, ]),
                                anova = Anova(fit)[["LR Chisq"]])

homes <- transform(housing, Infl = as.character(Infl), Type = as.character(Type),
                   Cont = as.character(Cont))
for (link in c("logistic", "probit", "cloglog")) {
  fit <- polr(Sat ~ Infl + Type + Cont, homes, Freq, method = link, Hess = TRUE,
              control = list(reltol = 1e-16, maxit = 2000))
  values[[link]] <- described(fit, c(coef(fit), fit$zeta), chances = unname(fitted(fit)[c(1, 4, 7), ]),
                              # car refits with the logit whatever the link.
                              anova = dropterm(fit, test = "Chisq")$LRT[-1])
}

students <- as_text(bioChemists)
students$years <- 1 + seq_len(nrow(students)) %% 3 / 4
formula <- art ~ fem + kid5 + ment + offset(log(years)) | ment + mar
fits <- list()
for (kind in c("zeroinfl", "hurdle")) for (family in c("poisson", "negbin")) {
  fit <- get(kind)(formula, students, dist = family, reltol = 1e-16)
  name <- paste(kind, family)
  fits[[name]] <- fit
  values[[name]] <- described(
    fit, coef(fit), theta = if (family == "negbin") unname(fit$theta) else Inf,
    mean = unname(predict(fit)[1:3]), chances = unname(predict(fit, type = "prob")[1:3, 1:4]),
    pearson = unname(residuals(fit, "pearson")[1:3]),
    robust = unname(sqrt(diag(sandwich(fit)))),
    clustered = unname(sqrt(diag(vcovCL(fit, cluster = students$ment, type = "HC0")))))
}
printed <- capture.output(vuong(fits[["zeroinfl poisson"]], fits[["hurdle poisson"]]))
values$vuong <- as.numeric(sapply(strsplit(tail(printed, 3), " +"), `[`, 2))
jsonlite::write_json(values, "tests/reference/joint.json", digits = 12, auto_unbox = TRUE)
