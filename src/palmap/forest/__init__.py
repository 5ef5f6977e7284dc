"""Forest extent and change, as in the LCCA programme of Indonesia (LAPAN 2014, section 7)."""
