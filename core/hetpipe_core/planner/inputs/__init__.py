"""The planning problem, gathered from the job, the inventory and the profile.

Start with `problem`. It holds `sizes` (bytes by layer), `cards` (speeds by device) and `memory` (what a stage needs).
"""
