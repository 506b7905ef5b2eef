"""The planning problem, gathered from the job, the inventory and the profile.

Start with `problem`. It holds `sizes` (bytes by layer, with `ties`), `cards` (speeds by product), `devices` (the cards
on offer), `memory` (what a stage needs on its device), `ram` (what it needs on its node) and the search's `budget`.
"""
