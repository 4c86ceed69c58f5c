# Calendar and cycle loss under a duty, for `rulnet project`
name: duty
readings: 24 # the most of one cell that are used; the segments between the others are merged
settings: 64 # the most tested settings at which the departure from the law is exact
draws: 1000 # simulated cells behind each band
