# Writes means.json: Rscript tests/reference/means.R
suppressMessages({library(emmeans); library(lme4)})
pick <- function(found) {
  table <- summary(found, infer = TRUE)
  limits <- grep("(LCL|UCL|CL)$", names(table))
  list(estimate = table[[attr(table, "estName")]], se = table$SE, pvalue = table$p.value,
       lower = table[[limits[1]]], upper = table[[limits[2]]])
}
in_order <- function(data, names) {
  for (name in names) data[[name]] <- factor(data[[name]], sort(unique(as.character(data[[name]])), method = "radix"))
  data
}
# Later against earlier, in the order of the earlier level.
all_pairs <- function(count) {
  pairs <- combn(count, 2)
  setNames(lapply(seq_len(ncol(pairs)), function(k) replace(numeric(count), pairs[, k], c(-1, 1))), seq_len(ncol(pairs)))
}
firms <- in_order(carData::Ornstein, c("nation", "sector"))
counts <- glm(interlocks ~ log(assets) + nation + sector, poisson, firms, epsilon = 1e-13)
by_nation <- emmeans(counts, "nation", type = "response")
jobs <- in_order(na.omit(carData::Prestige), "type")
linear <- emmeans(lm(prestige ~ type * education + log(income), jobs), "type")
births <- transform(MASS::birthwt, race = factor(race))
risks <- glm(low ~ race * smoke + ht + lwt, binomial, births, epsilon = 1e-13)
within <- emmeans(risks, "race", by = "smoke", type = "response")
herds <- glmer(cbind(incidence, size - incidence) ~ period + (1 | herd), cbpp, binomial, nAGQ = 9)
earlier <- function(found) pick(pairs(found, adjust = "tukey"))
found <- list(
  counts = pick(by_nation),
  ratios = pick(contrast(by_nation, all_pairs(4), adjust = "holm")),
  differences = pick(contrast(regrid(by_nation), "trt.vs.ctrl", adjust = "bonferroni")),
  sectors = earlier(emmeans(counts, "sector")),
  linear = pick(linear), tukey = earlier(linear),
  risks = pick(within), odds = pick(contrast(within, "consec", adjust = "none")),
  herds = pick(emmeans(herds, "period", type = "response"))
)
jsonlite::write_json(found, "tests/reference/means.json", digits = 11)
