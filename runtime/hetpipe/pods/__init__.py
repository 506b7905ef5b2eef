"""The commands of measuring and fetching pods, under the names by which every operator starts them.

Their code is in `hetpipe.launch.pod`.
"""
