# Writes penalized.json: Rscript tests/reference/penalized.R
suppressMessages(library(glmnet))
path <- function(x, y, ...) {
  fit <- glmnet(x, y, lambda = c(0.08, 0.02, 0.002), thresh = 1e-20, maxit = 1e8, ...)
  unname(t(as.matrix(coef(fit))))
}
births <- MASS::birthwt
x <- model.matrix(~ age + lwt + factor(race) + smoke + ptl + ht + ui + ftv, births)[, -1]
weights <- 1 + births$age %% 3
claims <- MASS::Insurance
z <- model.matrix(~ factor(District) + as.numeric(Group) + as.numeric(Age), claims)[, -1]
folds <- cv.glmnet(x, births$low, family = "binomial", weights = weights, thresh = 1e-18,
                   lambda = 0.1 * 0.7^(0:14), foldid = seq_len(nrow(x)) %% 5 + 1)
values <- list(
  lasso = path(x, births$low, family = "binomial"),
  weighted_net = path(x, births$low, family = "binomial", weights = weights, alpha = 0.4),
  ridge = path(x, births$low, family = "binomial", alpha = 0),
  raw = path(x, births$low, family = "binomial", standardize = FALSE),
  # glmnet rescales the factors to a mean of 1, which these have.
  factors = path(x, births$low, family = "binomial", penalty.factor = c(0, 2, 0.5, 0.5, 2, 1, 1, 1, 1)),
  poisson = path(z, claims$Claims, family = "poisson", offset = log(claims$Holders), alpha = 0.7,
                 weights = 1 + claims$Holders %% 2),
  largest = glmnet(x, births$low, family = "binomial", alpha = 0.4, weights = weights)$lambda[1],
  cv = list(mean = folds$cvm, se = folds$cvsd, best = folds$lambda.min, one_se = folds$lambda.1se)
)
jsonlite::write_json(values, "tests/reference/penalized.json", digits = 12, auto_unbox = TRUE)
