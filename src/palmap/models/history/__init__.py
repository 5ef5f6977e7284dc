"""The model of histories, which decodes what stands on a pixel and since when.

phases     the states: each class, and the years after a clearing or a planting
model      their probabilities, and the evidence that a year gives for each
decoding   the likeliest history of each pixel, and how sure that is
events     the clearings and plantings in a history
intervals  how sure their years are
file       history.json
"""
