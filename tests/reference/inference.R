# Writes inference.json: Rscript tests/reference/inference.R
suppressMessages({library(car); library(sandwich); library(lmtest); library(MASS); library(effects)
  library(qvcalc); library(jsonlite)})

# R's covariance uses the weights of the iteration before the last, so restart until nothing moves.
tight <- glm.control(epsilon = 1e-11, maxit = 200)
settled <- function(fit) {
  for (round in 1:8) {
    start <- coef(fit)
    start[is.na(start)] <- 0
    fit <- do.call(update, list(fit, start = start, control = tight))
  }
  fit$call$start <- NULL
  fit
}
by_name <- function(table, columns) {
  table <- as.data.frame(table)
  table <- table[!rownames(table) %in% c("Residuals", "(Intercept)", "NULL"), columns, drop = FALSE]
  setNames(lapply(seq_len(nrow(table)), function(k) unname(unlist(table[k, ]))), rownames(table))
}

insurance <- transform(Insurance, District = as.character(District), Group = as.character(Group),
                       Age = as.character(Age))
invisible(Sys.setlocale("LC_COLLATE", "C"))
cowles <- Cowles
wages <- na.omit(SLID)
wages$w <- 1 + wages$age %% 3
fits <- lapply(list(
  probit = glm(volunteer ~ sex + neuroticism * extraversion, binomial("probit"), cowles),
  claims = glm(Claims ~ District + Group + Age + offset(log(Holders)), poisson, insurance),
  quasi = glm(interlocks ~ log(assets) * nation + sector, quasipoisson, Ornstein),
  gamma = glm(wages ~ age + education * sex + language, Gamma("log"), wages, weights = w),
  cloglog = glm(cbind(ncases, ncontrols) ~ age + tobacco, binomial("cloglog"),
                transform(esoph, age = as.numeric(agegp), tobacco = as.character(tobgp)))
), settled)
clusters <- list(
  probit = data.frame(cowles$neuroticism, cowles$extraversion),
  claims = data.frame(seq_len(64) %% 13, seq_len(64) %% 11),
  quasi = data.frame(seq_len(248) %% 40, seq_len(248) %% 31),
  gamma = data.frame(wages$age, seq_len(nrow(wages)) %% 37),
  cloglog = data.frame(seq_len(88) %% 30, seq_len(88) %% 17)
)

# A limit by R's own refits and root-finder. MASS interpolates, which is good to about three digits.
limit <- function(fit, column, side, by_score) {
  x <- model.matrix(fit)
  offset <- if (is.null(fit$offset)) 0 else fit$offset
  dispersion <- summary(fit)$dispersion
  statistic <- function(value) {
    held <- glm.fit(x[, -column], fit$y, fit$prior.weights, etastart = fit$linear.predictors,
                    offset = offset + value * x[, column], family = fit$family, control = tight)
    for (round in 1:5) {
      held <- glm.fit(x[, -column], fit$y, fit$prior.weights, start = coef(held),
                      offset = offset + value * x[, column], family = fit$family, control = tight)
    }
    if (by_score) statmod::glm.scoretest(structure(held, class = "glm"), x[, column], dispersion)^2
    else (held$deviance - deviance(fit)) / dispersion
  }
  ends <- coef(fit)[column] + side * c(1, 3) * sqrt(vcov(fit)[column, column])
  uniroot(function(value) statistic(value) - qchisq(0.95, 1), sort(ends), tol = 1e-13)$root
}

described <- function(name) {
  fit <- fits[[name]]
  errors <- function(covariance) sqrt(diag(covariance))
  sequential <- function(test, column) by_name(anova(fit, test = test), c(1, column))
  last <- length(coef(fit))
  list(
    errors = c(
      sapply(paste0("HC", 0:3), function(type) errors(vcovHC(fit, type)), simplify = FALSE),
      list(one_way = errors(vcovCL(fit, clusters[[name]][[1]], type = "HC0")),
           two_way = errors(vcovCL(fit, clusters[[name]], type = "HC0", multi0 = FALSE)))
    ),
    names = names(coef(fit)),
    lr2 = by_name(Anova(fit, test.statistic = "LR"), c(2, 1, 3)),
    f2 = by_name(Anova(fit, test.statistic = "F"), 2:4),
    wald2 = by_name(Anova(fit, test.statistic = "Wald"), 1:2),
    lr3 = by_name(Anova(fit, type = 3, test.statistic = "LR"), c(2, 1, 3)),
    wald3 = by_name(Anova(fit, type = 3, test.statistic = "Wald"), 1:2),
    deviance1 = sequential("LRT", 2),
    score1 = sequential("Rao", 5),
    dispersion = summary(fit)$dispersion,
    mass = unname(suppressMessages(confint(fit))),
    profile = sapply(c(-1, 1), limit, fit = fit, column = 2, by_score = FALSE),
    score = sapply(c(-1, 1), limit, fit = fit, column = 2, by_score = TRUE)
  )
}
values <- sapply(names(fits), described, simplify = FALSE)

display <- function(fit, ...) {
  table <- as.data.frame(Effect(mod = fit, ...))
  lapply(table, function(column) if (is.factor(column)) as.character(column) else column)
}
values$effects <- list(
  probit = display(fits$probit, focal.predictors = c("neuroticism", "extraversion"),
                   xlevels = list(neuroticism = c(0, 12, 24), extraversion = c(5, 20))),
  claims = display(fits$claims, focal.predictors = "Age"),
  quasi = display(fits$quasi, focal.predictors = c("assets", "nation"),
                  xlevels = list(assets = c(100, 10000)))
)
values$quasi_variances <- lapply(qvcalc(fits$claims, "Age")$qvframe, as.vector)
values$delta <- unlist(deltaMethod(fits$probit, "-neuroticism / extraversion")[1:2])
values$hypothesis <- linearHypothesis(fits$probit, c("neuroticism = 2 * extraversion", "sexmale = 0"),
                                      vcov. = vcovHC(fits$probit, "HC3"))$Chisq[2]
smaller <- settled(update(fits$gamma, . ~ age + education))
values$compare_f <- unlist(anova(smaller, fits$gamma, test = "F")[2, c("Df", "F", "Pr(>F)")])
poisson_fit <- glm(Days ~ Sex + Age, poisson, quine)
binomials <- lapply(c(Days ~ Sex + Age, Days ~ Sex + Age + Eth), glm.nb, data = quine, control = tight)
values$compare_lr <- lrtest(poisson_fit, binomials[[1]], binomials[[2]])$Chisq[2:3]

births <- transform(birthwt, race = c("white", "black", "other")[race])
full <- glm(low ~ age + lwt + race + smoke + ptl + ht + ui + ftv, binomial, births)
path <- function(...) as.list(stepAIC(..., trace = 0)$anova[c("Step", "AIC")])
values$step <- list(
  backward = path(full, direction = "backward"),
  bic = path(full, k = log(nrow(births))),
  forward = path(update(full, . ~ 1), formula(full), direction = "forward"),
  both = path(full, list(upper = ~ .^2, lower = ~ age))
)
write_json(values, "tests/reference/inference.json", digits = 12, auto_unbox = TRUE, na = "null")
