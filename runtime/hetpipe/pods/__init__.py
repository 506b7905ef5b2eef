"""The commands of the short-lived pods that measure a model or a link, or hand over results."""
