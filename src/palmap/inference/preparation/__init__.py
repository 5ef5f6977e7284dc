"""The steps of `prepare`, on the block runner."""
