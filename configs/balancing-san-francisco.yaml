# The comparison of He et al., on San Francisco cabs in place of Shenzhen's: balancing on a point
# forecast, robust to demand, and robust to demand and charging supply. The input is a case file,
# since it records free plugs. With trip files, add charger_use, or the supply is certain.
input: sf10.npz
forecaster: arima  # the paper's choice
policies: [reactive, balance, balance-robust, balance-dro]

policy:
  balance:
    horizon: 2
  balance-robust:
    horizon: 2
    bootstrap: {alpha: 0.25}  # each set holds the true distribution three times in four
  balance-dro:
    horizon: 2
    bootstrap: {alpha: 0.25}
