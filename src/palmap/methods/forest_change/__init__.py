"""Forest extent, loss and gain from yearly composites (LAPAN 2014, section 7)."""
