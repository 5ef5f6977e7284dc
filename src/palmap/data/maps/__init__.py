"""Yearly class maps, palmap's or anyone's."""
