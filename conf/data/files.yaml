# Your own files: a path, a folder, a glob or a list of them.
name: files
path: ???
test_cells: []
# null leaves an option unchosen; docs/data.md explains each.
threshold: null
rated_ah: null
cell_column: null
cycle_column: null
health_column: null
rest_column: null
direction: null
eol_window: null
eol_on: null
checkup_column: null
time_column: null
temperature_column: null
current_column: null
capacity_unit: null
date_order: null
decimal: null
encoding: null
cell_per: null
cycles_from: null
discharge_sign: null
