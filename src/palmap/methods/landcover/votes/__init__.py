"""The votes for each tile and year: those of the networks, or the maps given to `smooth`."""
