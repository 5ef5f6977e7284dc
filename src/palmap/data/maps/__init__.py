"""Reads yearly class maps, whether palmap wrote them or not."""
