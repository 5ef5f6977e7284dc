# Dense layers on the series and its quantiles: the network that `distil` trains.
encoder: mlp
ensemble: softmax
noise: 0.3
date_dropout: 0.2
shift_days: 0
label_smoothing: 0.05
