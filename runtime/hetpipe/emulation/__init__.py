"""Makes a CPU core imitate a slower card.

It is all in `pace`.
"""
