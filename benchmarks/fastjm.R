# Time one FastJM fit, at its defaults, on the data that peer.py wrote.
# Usage: Rscript fastjm.R FOLDER N_MARKERS. Writes FOLDER/result.csv.
suppressPackageStartupMessages(library(FastJM))
arguments <- commandArgs(trailingOnly = TRUE)
n_markers <- as.integer(arguments[2])
visits <- read.csv(file.path(arguments[1], "visits.csv"))
subjects <- read.csv(file.path(arguments[1], "subjects.csv"))
fixed <- lapply(paste0("y", seq_len(n_markers), " ~ x1 + x2 + time"), as.formula)
survival <- Surv(stop, status) ~ x1 + x2

seconds <- system.time(
  fit <- if (n_markers == 1) {
    jmcs(visits, subjects, long.formula = fixed[[1]], random = ~ time | id, surv.formula = survival)
  } else {
    mvjmcs(visits, subjects, long.formula = fixed, random = rep(list(~ time | id), n_markers),
           surv.formula = survival)
  }
)[["elapsed"]]

first_cause <- if (n_markers == 1) fit$nu1 else fit$alpha1
write.csv(
  data.frame(version = format(packageVersion("FastJM")), seconds, association = unlist(first_cause)),
  file.path(arguments[1], "result.csv"), row.names = FALSE
)
