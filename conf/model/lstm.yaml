# A small LSTM with a head of quantiles
name: lstm
hidden: 32
layers: 1
steps: 16 # a history is read as the means of so many even parts
readings: null # the most that it looks back; null is the whole history
dropout: 0.2
batch_size: 128
