"""The statistics of a population's lives, on tensors.

estimate        what every method answers with: quantities that carry their doubt
families        the Weibull and lognormal laws
likelihood      their censored likelihood, and its maximum
classical       maximum likelihood estimates, with likelihood-ratio bounds
shared_error    how forecasts err together
completed       estimates from lives that forecasts have completed
kaplan_meier    the survival that was observed
"""
