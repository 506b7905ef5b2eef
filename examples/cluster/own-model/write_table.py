"""Prints made-up data for my_task.py: points on three rings, and which ring each is on."""

import math
import random

random.seed(0)
for index in range(3000):
    ring = index % 3
    angle, radius = random.uniform(0, math.tau), random.gauss(ring + 1, 0.12)
    print(f"{radius * math.cos(angle):.3f},{radius * math.sin(angle):.3f},{ring}")
