methods:
  zero_inflated:
    description: Poisson regression, with a logistic model for the chance of an excess zero.
    options: {inflation: ~ formula}
    unknowns:
      count: {formula: formula, start: "log(mean(outcome, among=outcome > 0))"}
      zero: inflation
    log_likelihood: >-
      where(outcome == 0, log(expit(zero) + expit(-zero)*exp(-exp(count))),
      log(expit(-zero)) + poisson_pdf(outcome, exp(count), log=true))
