"""Shows plans and runs to people. It needs no torch.

`wording` has the phrases that `terminal` and `plan_page` share, and `timetable` draws a worker's passes.
"""
