device: cpu
processes: 1
threads: null # null leaves it to torch; the same seed and threads give the same result
checkpoint_seconds: 20 # between saves of last.ckpt; 0 saves every step
progress: true
