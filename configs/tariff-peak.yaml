# Morning and evening peaks. Lay it over a study: --config tariff-peak
# Jacobsen et al. give their prices only as a figure. These hourly ones are synthetic, with a mean
# near the 0.08 a kWh that their reactive fleet pays.
fleet:
  tariff:
    buy: [0.04, 0.03, 0.03, 0.03, 0.04, 0.05, 0.08, 0.13, 0.15, 0.11, 0.08, 0.07,
          0.06, 0.06, 0.06, 0.07, 0.10, 0.15, 0.18, 0.15, 0.10, 0.07, 0.05, 0.04]
