"""The output folder, on a disk or in object storage: checkpoints, results and logs. Only server 0 and the CLI touch it.

Read `names` and `format` first, then `writer` and `reader`. `claim` decides who may write, and `folder` which
checkpoints stay. `results` makes the model's files through `model_file`. Below them all, `locations` reads and writes
either kind of storage, with `files` for disks and `objects` for object storage.
"""
