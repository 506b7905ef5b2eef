"""Shows plans and runs to people. It needs no torch.

`wording` has the phrases that `terminal` and `plan_page` share, and `timetable` draws a worker's passes.
`history` writes a job's `rows` and `settings`, and feeds its `trackers`. `run_record` reads them back for
`report_page`, which draws its `charts`.
"""
