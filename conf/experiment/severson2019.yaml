# @package _global_
# Cycle life from the first 100 cycles, on the split of Severson et al. 2019. See docs/severson2019.md.
defaults:
  - override /data: severson

data:
  cell_table: ${public_table:severson_cells.csv}
  voltage_curves: ${public_table:severson_voltage.parquet}
  covariates: [charge_c_rate_1, switch_soc_percent, charge_c_rate_2]
  split_column: split

eval:
  at: 100
  life_column: cycle_life

published:
  Severson et al. 2019, variance model: {primary_test: 138, secondary_test: 196}
  Attia et al. 2021, PLS regression: {primary_test: 100, secondary_test: 176}
  BatteryML, best of each column: {primary_test: 90, secondary_test: 149}
  BatLiNet: {primary_test: 63, secondary_test: 162}
