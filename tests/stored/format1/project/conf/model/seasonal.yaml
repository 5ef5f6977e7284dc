encoder: seasonal
ensemble: softmax
options:
  width: 8
