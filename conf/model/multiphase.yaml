# Zhang et al. 2017: Wiener phases, with a passing and a lasting jump at each rest.
name: multiphase
form: extended  # or paper
break_in: true  # the storage before the first cycle counts as a rest, in the extended form
time_scale: auto  # linear, power or exponential; auto lets validation choose
readings_per_life: 16  # the extended form thins histories to about this many; null reads all
passage: simulated  # or closed_form, the paper's approximation, with form=paper
paths: 1000
tempering: 0.05  # the power of the likelihood that updates a cell's drift, in the extended form; 1 is Bayes's rule
