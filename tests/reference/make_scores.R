# Two models' risks on data with tied times, tied risks and censoring, and their scores.
library(riskRegression)
library(prodlim)
library(survival)
set.seed(2)
n <- 400
x <- rnorm(n)
times <- cbind(rexp(n, 0.12), rexp(n, 0.15 * exp(x)), rexp(n, 0.08))
data <- data.frame(time = ceiling(2 * apply(times, 1, min)) / 2, status = apply(times, 1, which.min) - 1)
data$good <- round(plogis(x - 0.5), 2)
data$poor <- round(plogis(x / 2 + rnorm(n) - 0.5), 1)
write.csv(data, "scores_data.csv", row.names = FALSE)

rows <- NULL
for (landmark in c(0, 1)) for (horizon in c(3, 5.2)) for (cause in 1:2) {
  own <- data[data$time > landmark, ]
  # This version's AUC errors are wrong for any cause but the first (a bootstrap shows it): recode.
  if (cause == 2) own$status <- c(0, 2, 1)[own$status + 1]
  found <- Score(list(good = own$good, poor = own$poor), Hist(time, status) ~ 1, own,
                 times = horizon, cause = 1, null.model = FALSE, cens.model = "km")
  for (metric in c("AUC", "Brier")) {
    score <- found[[metric]]$score
    gap <- found[[metric]]$contrasts
    rows <- rbind(rows, data.frame(
      landmark, horizon, cause, metric = tolower(metric), model = c(as.character(score$model), "poor - good"),
      value = c(score[[metric]], gap[[paste0("delta.", metric)]]), se = c(score$se, gap$se)
    ))
  }
}
write.csv(rows, "scores.csv", row.names = FALSE)
