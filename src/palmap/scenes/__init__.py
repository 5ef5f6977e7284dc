"""From raw scenes to imagery that can be compared: geometry, radiometry, clouds and order."""
