"""Scene preparation: from raw scenes to yearly mosaics (LAPAN 2014, section 6)."""
