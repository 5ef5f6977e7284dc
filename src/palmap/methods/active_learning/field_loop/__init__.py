"""The loop of `palmap query`: ask for labels, learn from the answers, and ask again."""
