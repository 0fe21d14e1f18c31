# Writes smooths.json: python -m tests.smooths.problems | Rscript tests/reference/smooths.R
suppressMessages(library(mgcv))
invisible(Sys.setlocale("LC_COLLATE", "C"))
given <- jsonlite::fromJSON(readLines("stdin"), simplifyDataFrame = FALSE)
values <- lapply(given, function(case) {
  data <- as.data.frame(case$table, stringsAsFactors = TRUE)
  make <- switch(case$family, negative_binomial = nb, gamma = Gamma, tweedie = tw, get(case$family))
  own <- list(as.formula(case$formula), data = data,
              family = do.call(make, case$options[names(case$options) == "link"]),
              method = if (isFALSE(case$options$reml)) "ML" else "REML",
              control = gam.control(epsilon = 1e-11, scale.est = "pearson", newton = list(conv.tol = 1e-10)))
  if (!is.null(case$options$var_weights)) own$weights <- data[[case$options$var_weights]]
  fit <- do.call(gam, own)
  groups <- sapply(fit$smooth, inherits, "random.effect")
  new <- as.data.frame(case$new)
  typical <- predict(fit, new, se.fit = TRUE, exclude = sapply(fit$smooth, `[[`, "label")[groups])
  table <- summary(fit)$s.table[!groups, , drop = FALSE]
  list(eta = as.vector(predict(fit, new)), se = as.vector(typical$se.fit), scale = fit$sig2,
       edf = table[, 1], df = table[, 2], statistic = table[, 3], pvalue = table[, 4],
       penalty = unname(fit$sp), intercept = unname(coef(fit)[1]),
       shape = if (!is.null(fit$family$getTheta)) fit$family$getTheta(TRUE))
})
jsonlite::write_json(values, "tests/reference/smooths.json", digits = 9, null = "null")
