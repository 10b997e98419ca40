# Spline and polynomial columns on tied visit times, and at new times beyond them.
library(splines)
t <- rep(c(0, 0.5, 1, 2, 3, 5, 8), c(9, 8, 8, 6, 5, 3, 1))
new <- c(-1, 0.25, 4, 8, 11)
calls <- c(
  "ns(t, 3)", "ns(t, df = 1)", "ns(t, 4, intercept = TRUE)", "ns(t, knots = c(1, 4))",
  "ns(t, 3, Boundary.knots = c(0.2, 6))", "bs(t)", "bs(t, 5)", "bs(t, df = 3, degree = 1)",
  "bs(t, knots = 2, degree = 2, intercept = TRUE)", "poly(t, 3)", "poly(t, 2, raw = TRUE)"
)
rows <- lapply(calls, function(call) {
  basis <- eval(parse(text = call))
  values <- suppressWarnings(predict(basis, c(unique(t), new)))
  data.frame(call, t = c(unique(t), new), column = c(col(values)), value = c(values))
})
write.csv(do.call(rbind, rows), "bases.csv", row.names = FALSE)
