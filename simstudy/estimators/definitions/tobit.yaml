methods:
  tobit:
    description: Linear regression of a normal outcome that is censored at known limits.
    options: {left: 0, right: inf}
    unknowns:
      location: {formula: formula, start: mean(outcome)}
      scale: {above: 0, start: sd(outcome)}
    log_likelihood: >-
      where(outcome <= left, normal_cdf(left, location, scale, log=true),
      where(outcome >= right, normal_cdf(right, location, scale, lower_tail=false, log=true),
      normal_pdf(outcome, location, scale, log=true)))
