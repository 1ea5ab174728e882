# The reference fits: Rscript benchmarks/leverage/lmrob.R > benchmarks/results/lmrob.csv
library(robustbase)
formulas <- list(
  robustbase = list(
    aircraft = Y ~ X1 + X2 + X3 + X4, airmay = Y ~ X1 + X2 + X3, alcohol = logSolubility ~ .,
    Animals2 = log(brain) ~ log(body), cloud = CloudPoint ~ Percentage, coleman = Y ~ .,
    delivery = delTime ~ ., education = Y ~ X1 + X2 + X3, hbk = Y ~ ., heart = clength ~ .,
    kootenay = Newgate ~ Libby, lactic = Y ~ X, NOxEmissions = LNOx ~ LNOxEm + sqrtWS,
    pension = Reserves ~ Income, phosphor = plant ~ ., pilot = Y ~ X, pulpfiber = Y1 ~ X1 + X2 + X3 + X4,
    salinity = Y ~ ., SiegelsEx = y ~ x, starsCYG = log.light ~ log.Te,
    steamUse = Steam ~ fattyAcid + op.days + temperature, telef = Calls ~ Year,
    toxicity = toxicity ~ ., wood = y ~ .
  ),
  MASS = list(
    Animals = log(brain) ~ log(body), cats = Hwt ~ Bwt, cement = y ~ ., forbes = pres ~ bp,
    hills = time ~ ., mammals = log(brain) ~ log(body), Rubber = loss ~ ., whiteside = Gas ~ Temp
  )
)
rows <- list()
for (package in names(formulas)) for (name in names(formulas[[package]])) {
  data(list = name, package = package)
  set.seed(1)
  fit <- lmrob(formulas[[package]][[name]], get(name), k.max = 2000, max.it = 500)
  rows[[name]] <- data.frame(
    package, data = name, response = deparse(formula(fit)[[2]]), term = names(coef(fit)),
    estimate = signif(coef(fit), 8), scale = signif(fit$scale, 8)
  )
}
write.csv(do.call(rbind, rows), row.names = FALSE)
