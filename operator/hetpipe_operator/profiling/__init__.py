"""What is known about a job's model, its images and the nodes' links, and what is still to be measured.

Read `coverage`, then `fingerprint` (when a profile may be reused), `images`, `links` and `cache`. The pods that measure
are watched by `attempts.profile_round`.
"""
