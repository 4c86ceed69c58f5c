# Relevance vector regression of health on age
name: rvm
iterations: 50 # of the relevance update, for each forecast
points: 24 # a history is averaged down to this many
paths: 500
