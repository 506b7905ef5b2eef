"""The HetPipeJob as users write and read it.

Read `job` (the spec), `status`, then `manifest`, which turns a file into a job. `text_fields` has the patterns of names
and paths, `added_fields` the fields that release 1 lacks, and `pod_template` merges a user's templates.
"""
