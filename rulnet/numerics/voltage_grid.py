"""The grid of voltages on which discharge curves are sampled."""

#: Every curve is sampled at the voltages `VOLTAGE_RATIO ** step`, for whole steps: 16 mV apart at 3.3 V. The grid is
#: the same for all cells, so that no curve depends on another, and it serves a pack as well as a cell.
VOLTAGE_RATIO = 1.005
