# Delayed entry, a changing covariate, gaps, strata and ties; and Cox fits of each cause.
library(survival)
set.seed(1)
n <- 250
people <- data.frame(id = 1:n, x = round(rnorm(n), 2), centre = sample(c("a", "b", "c"), n, TRUE))
rows <- do.call(rbind, lapply(1:n, function(i) {
  edges <- sample(0:8, 1) + cumsum(c(0, sample(1:6, sample(1:4, 1), TRUE)))
  own <- data.frame(people[i, ], start = head(edges, -1), stop = edges[-1], row.names = NULL)
  own$dose <- round(runif(nrow(own)), 1)
  own$status <- 0
  own$status[nrow(own)] <- sample(0:2, 1, prob = c(1, exp(own$x[1] / 2), 0.5))
  if (nrow(own) == 4) own[-2, ] else own
}))
rows$status[rows$centre == "c" & rows$status == 2] <- 0
write.csv(rows, "cohort.csv", row.names = FALSE, quote = FALSE)

coefficients <- baselines <- NULL
for (cause in 1:2) {
  fit <- coxph(Surv(start, stop, status == cause) ~ x + dose + strata(centre), rows,
               ties = "breslow", control = coxph.control(eps = 1e-11))
  robust <- update(fit, cluster = id)
  coefficients <- rbind(coefficients, data.frame(
    cause, term = names(coef(fit)), estimate = coef(fit), se = sqrt(diag(vcov(fit))),
    robust_se = sqrt(diag(vcov(robust)))
  ))
  curves <- survfit(fit, newdata = data.frame(x = 0, dose = 0), ctype = 1)
  baselines <- rbind(baselines, data.frame(
    cause, stratum = rep(names(curves$strata), curves$strata), time = curves$time,
    cumhaz = curves$cumhaz, se = curves$std.err
  )[curves$n.event > 0, ])
}
write.csv(coefficients, "cohort_coefficients.csv", row.names = FALSE, quote = FALSE)
write.csv(baselines, "cohort_baselines.csv", row.names = FALSE, quote = FALSE)
