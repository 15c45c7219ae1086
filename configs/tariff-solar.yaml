# A midday trough and a steep evening peak. Lay it over a study: --config tariff-solar
# Jacobsen et al. give their prices only as a figure. These hourly ones are synthetic, with a mean
# near the 0.09 a kWh that their reactive fleet pays.
fleet:
  tariff:
    buy: [0.09, 0.08, 0.08, 0.08, 0.08, 0.09, 0.12, 0.13, 0.09, 0.05, 0.02, 0.01,
          0.01, 0.01, 0.01, 0.03, 0.07, 0.14, 0.21, 0.23, 0.18, 0.13, 0.11, 0.10]
