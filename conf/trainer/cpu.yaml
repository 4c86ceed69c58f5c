device: cpu
processes: 1
threads: null # null leaves it to torch; the same seed and threads give the same result
checkpoint_seconds: 20 # between saves of last.ckpt; 0 saves every step
progress: true
prefetch: null # simulate pretraining's batches ahead, in other processes; null does on a GPU

# Lightning's names. Where set, accelerator and devices take the place of device and processes.
accelerator: null # cpu, gpu or auto
devices: null # on each machine: a number, a list of GPUs such as [0,2], or auto
num_nodes: null # machines; null is what torchrun says, else 1
precision: null # bf16-mixed or 16-mixed; 32-true leaves each model its own; null does too, but pretraining takes stream.bfloat16
profiler: null # simple, advanced or pytorch
deterministic: true # on a GPU, use the algorithms with which a seed repeats
