"""The models of rests, relaxation and multiphase, and the past and future rests that both read."""
