"""What happens to a wave's steps on their way to the servers, as pure functions of tensors.

A worker first reshapes them (`isotropic`), and then rounds them (`codec`).
"""
