# Derives pbc.csv from pbcseq in R's survival package. Run: Rscript datasets/make_pbc.R
days_per_year <- 365.24
yes_no <- function(x) c("No", "Yes")[x + 1]
pbc <- with(survival::pbcseq, data.frame(
  id = id,
  years = futime / days_per_year,
  status = c("alive", "transplanted", "dead")[status + 1],
  drug = c("placebo", "D-penicil")[trt + 1],
  age = round(age * 365.25) / days_per_year,
  sex = ifelse(sex == "f", "female", "male"),
  year = day / days_per_year,
  ascites = yes_no(ascites),
  hepatomegaly = yes_no(hepato),
  spiders = yes_no(spiders),
  edema = c("No edema", "edema no diuretics", "edema despite diuretics")[2 * edema + 1],
  serBilir = bili,
  serChol = chol,
  albumin = albumin,
  alkaline = alk.phos,
  SGOT = ast,
  platelets = platelet,
  prothrombin = protime,
  histologic = stage,
  status2 = as.integer(status == 2)
))
write.csv(pbc, "datasets/pbc.csv", row.names = FALSE, quote = FALSE, na = "")
