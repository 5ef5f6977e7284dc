"""The probability of forest in each year alone (sections 7.1 and 7.2 of LAPAN 2014)."""
