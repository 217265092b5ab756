description: A two-arm trial with complete randomisation (Blair, Coppock and Humphreys)
aims: Diagnose the bias, precision, power and coverage of the difference in means.
replicates: 20000

parameters:
  n: 100
  effect: 0.2

data:
  Y0: normal(0, 1)
  Y1: Y0 + effect
  Z: assign(0.5)                 # exactly half are treated
  Y: where(Z, Y1, Y0)

estimands:
  Z: mean(Y1 - Y0)               # the sample's average effect

estimators:
  DIM: {method: ols, formula: Y ~ Z, se: hc2}

published:
  source: >
    Blair, Coppock and Humphreys, Research Design in the Social Sciences, Declaration 10.1 and
    Tables 10.4 and 10.6
  tables: {file: published/blair_two_arm.csv, title: Tables 10.4 and 10.6}
