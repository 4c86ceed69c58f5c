# Zhang et al. 2017: Wiener phases, with a passing and a lasting jump at each rest.
name: multiphase
form: extended  # or paper
time_scale: auto  # linear, power or exponential; auto lets validation choose
passage: simulated  # or closed_form, the paper's approximation, with form=paper
paths: 1000
most_readings: 20000  # a larger training fleet is thinned between its rests
