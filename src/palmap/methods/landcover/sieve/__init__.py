"""The sieve, which removes small patches (PALM, section 3.1.5)."""
