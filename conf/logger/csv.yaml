# Training curves go to logs/metrics.csv, and no network is contacted.
kind: csv
