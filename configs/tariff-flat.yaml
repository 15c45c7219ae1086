# One price all day. Lay it over a study: --config tariff-flat
fleet:
  tariff:
    buy: 0.06
