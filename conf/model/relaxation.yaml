# Xu et al. 2019: a Wiener process beneath the recoveries, plus the cycles that each rest adds.
name: relaxation
form: extended  # or paper
time_scale: auto  # linear, power or exponential; auto lets validation choose
readings_per_life: 16  # the extended form thins histories to about this many; null reads all
passage: simulated  # or closed_form, the paper's convolution
paths: 1000
tempering: 0.05  # the power of the likelihood that updates a cell's drift, in the extended form; 1 is Bayes's rule
break_in: true  # the extended form leaves the first tenth of a typical life out of the fade
