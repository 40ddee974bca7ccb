"""The equation language: text in, a gcm model out, and nothing evaluated on the way."""
