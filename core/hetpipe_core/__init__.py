"""What the runtime and the operator share, free of torch and of any API client. Nothing here is a public interface.

Read `api` (the job), `formats` (profiles, plans and attempts), `wsp` (the training rules), `gpus`, then `planner`.
"""
