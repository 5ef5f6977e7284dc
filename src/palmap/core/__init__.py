"""The grid, the legend, the three nouns (Cube, Samples, Maps) and errors."""
