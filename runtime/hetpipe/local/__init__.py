"""Runs an attempt as processes on this machine."""
