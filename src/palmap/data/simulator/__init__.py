"""A simulated Kalimantan-like landscape, written as MOD09A1 files and label maps."""
