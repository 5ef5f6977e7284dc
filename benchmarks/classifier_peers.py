"""The plain classifiers that `experiment=accurate` must match. They use nothing of palmap.

Each takes (sample, date, band) series and class indices to train on, the series to classify, and a
seed, and returns class indices.
"""

import math

import numpy as np
import pandas as pd
import torch
from sklearn.ensemble import RandomForestClassifier
from torch import nn

EPOCHS = 30
BATCH_SIZE = 64


def as_array(labelled_set):
    """Return the (sample, date, band) series, in the order of the folds, with their gaps filled."""
    table = labelled_set.table
    dates = pd.to_datetime(table["date"])
    days = (dates - pd.DateOffset(months=labelled_set.year_start - 1)).dt.dayofyear
    date_count = table.groupby("sample_id").size().max()
    slots = np.linspace(days.min(), days.max(), date_count)
    bands = table.columns.difference(["sample_id", "longitude", "latitude", "label", "date"])
    values = table[bands].to_numpy()
    rows_by_sample = table.groupby("sample_id").indices
    series = np.empty((len(labelled_set.folds), date_count, len(bands)), np.float32)
    for sample, sample_id in enumerate(labelled_set.folds.index):
        rows = rows_by_sample[sample_id]
        for band, observed in enumerate(values[rows].T):
            is_valid = ~np.isnan(observed)
            valid_days = days.to_numpy()[rows][is_valid]
            series[sample, :, band] = np.interp(slots, valid_days, observed[is_valid])
    return series


def random_forest(training, classes, test, seed):
    forest = RandomForestClassifier(500, n_jobs=torch.get_num_threads(), random_state=seed)
    forest.fit(training.reshape(len(training), -1), classes)
    return forest.predict(test.reshape(len(test), -1))


def tempcnn(training, classes, test, seed):
    """Three convolutions of 64 filters and a dense layer of 256 (Pelletier and others 2019)."""
    torch.manual_seed(seed)
    low, median, high = np.percentile(training, [16, 50, 84], axis=(0, 1))

    def as_images(series):
        scaled = ((series - median) / ((high - low) / 2)).clip(-5, 5)
        return torch.tensor(scaled, dtype=torch.float32)[:, None].permute(0, 3, 1, 2)

    _, date_count, band_count = training.shape
    network = nn.Sequential()
    for channels in (band_count, 64, 64):
        convolution = nn.Conv2d(channels, 64, (1, 5), padding="same")
        network.extend([convolution, nn.BatchNorm2d(64), nn.ReLU(), nn.Dropout(0.2)])
    network.extend([nn.Flatten(), nn.Linear(64 * date_count, 256), nn.BatchNorm1d(256), nn.ReLU()])
    network.extend([nn.Dropout(0.3), nn.Linear(256, classes.max() + 1)])

    images = as_images(training)
    targets = torch.tensor(classes)
    batch_count = math.ceil(len(images) / BATCH_SIZE)
    optimizer = torch.optim.AdamW(network.parameters(), fused=True)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, 0.003, EPOCHS * batch_count)
    for _ in range(EPOCHS):
        for rows in torch.randperm(len(images)).tensor_split(batch_count):
            optimizer.zero_grad()
            nn.functional.cross_entropy(network(images[rows]), targets[rows]).backward()
            optimizer.step()
            schedule.step()
    with torch.no_grad():
        return network.eval()(as_images(test)).argmax(dim=1).numpy()
